"""Choosing transforms and fields from the data."""

from collections.abc import Sequence
from typing import Any

from skewfield.errors import InputError
from skewfield.models.joint_model import JointModel
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.check.checks import warn_of
from skewfield.workflow.choice.candidates import Candidates, arguments_of
from skewfield.workflow.choice.contest import Contest
from skewfield.workflow.choice.result import Choice


def choose(
    formula: str | SpatialModel,
    data: Any = None,
    coords: Sequence[str] = ("x", "y"),
    *,
    grid: Any = None,
    method: str = "nuts",
    method_options: dict[str, Any] | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Choice:
    """Try several transforms and fields, and stack those that predict well.

    The transforms are none, the logarithm, Box-Cox and two powers, and the fields are the
    Gaussian, FCSN and NIG. Direction is tried too if the data suggest it. Every candidate is
    screened cheaply, on the response's own scale. Those whose mean predicts worse than the
    logarithm's are set aside, and those that would carry weight are fitted in full and stacked.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`. Giving ``field``, ``transform`` or ``anisotropic`` settles that part
        of the choice. A prior applies to the candidates that have its parameter. If a twentieth of
        a non-negative response is exactly zero, ``zeros`` is True unless you give it.
        A `SpatialModel` can take the formula's place; its field and transform are then left open.
    grid : DataFrame, optional
        Where the map is wanted. If that is further from the data than the rows are from each
        other, the candidates are judged on folds that are as far away, and a trend by least
        squares is a candidate too. Otherwise they are judged by leaving out each row.
    method : str
        As for `fit`. A likelihood method's scores flatter the candidates with more parameters.
    method_options : dict, optional
        Its options. By default samplers run 500 draws a chain, and up to 2,000 if they need them.
        A candidate that has not then converged is left out.
    seed, progress
        As for `fit`.

    Returns
    -------
    Choice
        It predicts, scores, checks and saves as a `Fit` does. It also has the ``weights``, the
        ``best`` single fit, a ``table`` that ranks the candidates, and all their ``fits``.

    Raises
    ------
    InputError
        If no candidate applies to the data.

    References
    ----------
    Yao, Vehtari, Simpson and Gelman (2018), Using stacking to average Bayesian predictive
    distributions.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> choice = sf.choose("zinc ~ sqrt(dist)", meuse, field="gaussian", method="ml")
    >>> choice.name
    'two_power gaussian'
    """
    if isinstance(formula, JointModel):
        raise InputError("choose takes one response. Rank fits of joint models with sf.compare.")
    if isinstance(formula, SpatialModel) == (data is not None):
        raise InputError("choose takes a formula and its data, or a SpatialModel by itself.")
    if isinstance(formula, SpatialModel):
        arguments = arguments_of(formula)
    else:
        arguments = {"formula": formula, "data": data, "coords": coords}
    candidates = Candidates(arguments | options, method, method_options or {})
    choice = Contest(candidates, grid, seed, progress).run()
    warn_of(choice.check(), f"The chosen fit, {choice.name},")
    return choice
