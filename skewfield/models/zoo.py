"""The papers' models. Each is a `SpatialModel` with a paper's field, kernel and prior families."""

from collections.abc import Sequence
from typing import Any

from skewfield.errors import InputError
from skewfield.models.spatial_model import SpatialModel


class _PaperModel(SpatialModel):
    _is_from_paper = True


def _build(
    citation: str, defining: dict[str, Any], usual: dict[str, Any], *args: Any, **options: Any
) -> SpatialModel:
    """Build a model in which `options` may override what is usual, but not what defines it."""
    for name, value in defining.items():
        if options.get(name, value) != value:
            raise InputError(f"This model has {name}={value!r}. For another, use SpatialModel.")
    model = _PaperModel(*args, **(usual | options | defining))
    model.citation = citation
    return model


def fcsn_regression(
    formula: str, data: Any, coords: Sequence[str] = ("x", "y"), **options: Any
) -> SpatialModel:
    """Return the skew spatial regression of Hosseini and Karimi (2025).

    An `fcsn` field with the exponential kernel and no nugget; normal priors for β and λ, inverse
    gamma for σ and gamma for φ. The paper fits it by `hmc` and `metropolis`.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`.

    Returns
    -------
    SpatialModel
        Its ``citation`` is the paper's reference.

    Raises
    ------
    InputError
        As for `SpatialModel`, or if an option contradicts the paper's model.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.models.fcsn_regression("zinc ~ lead", meuse).field
    'fcsn'
    """
    citation = (
        "Hosseini and Karimi (2025), Bayesian assessment of a skew spatial regression model "
        "based on a flexible closed skew-normal random field using HMC (in Persian)."
    )
    defining = {"family": "gaussian", "field": "fcsn"}
    return _build(citation, defining, {"nugget": False}, formula, data, coords, **options)


def _sglmm(
    citation: str, field: str, usual: dict[str, Any], *args: Any, **options: Any
) -> SpatialModel:
    if options.get("family") == "gaussian":
        raise InputError("This model is for counts. For a continuous response, use SpatialModel.")
    return _build(citation, {"field": field}, usual, *args, **options)


def csn_sglmm(
    formula: str, data: Any, coords: Sequence[str] = ("x", "y"), **options: Any
) -> SpatialModel:
    """Return the closed skew-normal GLMM of Hosseini and Karimi (2021b).

    A `csn` field with the exponential kernel, and Poisson counts unless `family` says otherwise.
    The paper fits it by `mcemg` and `hmcemg`.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`.

    Returns
    -------
    SpatialModel
        Its ``citation`` is the paper's reference.

    Raises
    ------
    InputError
        As for `SpatialModel`, or if an option contradicts the paper's model.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.models.csn_sglmm("lime ~ 1", meuse).field
    'csn'
    """
    citation = (
        "Hosseini and Karimi (2021b), Hamiltonian Monte Carlo methods for the skew spatial GLMM "
        "(in Persian)."
    )
    return _sglmm(citation, "csn", {"family": "poisson"}, formula, data, coords, **options)


def stationary_csn_sglmm(
    formula: str, data: Any, coords: Sequence[str] = ("x", "y"), **options: Any
) -> SpatialModel:
    """Return the stationary skew GLMM of Hosseini and Karimi (2023).

    A `stationary_csn` field with the exponential kernel, and Poisson counts unless `family` says
    otherwise. The paper fits it by `apem`.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`.

    Returns
    -------
    SpatialModel
        Its ``citation`` is the paper's reference.

    Raises
    ------
    InputError
        As for `SpatialModel`, or if an option contradicts the paper's model.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.models.stationary_csn_sglmm("lime ~ 1", meuse).field
    'stationary_csn'
    """
    citation = (
        "Hosseini and Karimi (2023), On estimation for spatial GLMMs using a stationary skew "
        "Gaussian random field (in Persian)."
    )
    return _sglmm(
        citation, "stationary_csn", {"family": "poisson"}, formula, data, coords, **options
    )


def matern_sglmm(
    formula: str, data: Any, coords: Sequence[str] = ("x", "y"), **options: Any
) -> SpatialModel:
    """Return the Matérn GLMM of Hosseini and Karimi (2021a).

    A Gaussian field, by default with ν = 1.5 and binomial counts. The paper fits it by `mcemg`,
    `aemg`, `qpem` and `apem`.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`.

    Returns
    -------
    SpatialModel
        Its ``citation`` is the paper's reference.

    Raises
    ------
    InputError
        As for `SpatialModel`, or if an option contradicts the paper's model.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.models.matern_sglmm("lime ~ 1", meuse).field
    'gaussian'
    """
    citation = (
        "Hosseini and Karimi (2021a), A comparison of maximum likelihood algorithms for the "
        "spatial GLMM (in Persian)."
    )
    return _sglmm(
        citation,
        "gaussian",
        {"family": "binomial", "kernel": "matern32"},
        formula,
        data,
        coords,
        **options,
    )


def bayesian_sglmm(
    formula: str, data: Any, coords: Sequence[str] = ("x", "y"), **options: Any
) -> SpatialModel:
    """Return the Bayesian GLMM of Hosseini, Karimi and Mohammadkarimi (2014).

    A Gaussian field with the exponential kernel, and binomial counts by default; a normal prior
    for β, inverse gamma for σ and gamma for φ. The paper fits it by `inla` and `gibbs`.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`.

    Returns
    -------
    SpatialModel
        Its ``citation`` is the paper's reference.

    Raises
    ------
    InputError
        As for `SpatialModel`, or if an option contradicts the paper's model.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.models.bayesian_sglmm("lime ~ 1", meuse).field
    'gaussian'
    """
    citation = (
        "Hosseini, Karimi and Mohammadkarimi (2014), Inference of spatial GLMMs using integrated "
        "nested Laplace approximation (in Persian)."
    )
    return _sglmm(citation, "gaussian", {"family": "binomial"}, formula, data, coords, **options)
