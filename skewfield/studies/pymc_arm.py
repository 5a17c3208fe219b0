"""A PyMC model as an arm of a study."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from skewfield.errors import InputError, suggest
from skewfield.results.pymc_fit import PyMCFit
from skewfield.studies.fingerprint import fingerprints

_COMPILED: dict[str, Any] = {}
"""By definition, because a worker is sent a fresh copy of the arm with every replicate."""


def pymc_arm(build: Callable[[], Any], **options: Any) -> Callable[[Any, int], PyMCFit]:
    """Make an arm that samples a PyMC model by nutpie's NUTS, compiling it once in each process.

    Parameters
    ----------
    build : callable
        Takes nothing and returns the model, with whatever changes between replicates in
        ``pm.Data``. The study's data must be a dict or DataFrame with an entry for each of those.
    **options
        For ``nutpie.sample``, such as ``draws``, ``tune`` and ``chains``.

    Returns
    -------
    callable
        The arm. True values are matched to the model's free variables by ArviZ's labels, such as
        "sigma" and "beta[0]".

    Examples
    --------
    >>> import pymc as pm, skewfield as sf
    >>> def build():
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mu"), 1, observed=pm.Data("values", [0.0, 0.0]))
    ...     return model
    >>> arms = {"mine": sf.studies.pymc_arm(build, draws=500)}
    >>> study = sf.studies.Study("s", lambda rng: ({"values": rng.normal(size=2)}, {"mu": 0}), arms)
    """
    return partial(_sample, build, fingerprints(build)["objects"], options)


def _sample(
    build: Callable[[], Any], key: str, options: dict[str, Any], data: Mapping[str, Any], seed: int
) -> PyMCFit:
    import nutpie

    from skewfield.workflow.pymc_samplers import parameter_names

    if key not in _COMPILED:
        _COMPILED[key] = (model := build()), nutpie.compile_pymc_model(model)
    model, compiled = _COMPILED[key]
    names = [variable.name for variable in model.data_vars]
    if not names:
        raise InputError("The model has no pm.Data, so every replicate would fit the same values.")
    if missing := [name for name in names if name not in data]:
        raise InputError(
            f"The study's data have no {missing[0]!r}. {suggest(missing[0], list(data))}"
        )
    compiled = compiled.with_data(**{name: _cast(data[name], model[name]) for name in names})
    settings = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False} | options
    idata = nutpie.sample(compiled, seed=seed, **settings)
    return PyMCFit(idata, {"method": "nuts", "seed": seed} | options, parameter_names(model))


def _cast(given: Any, variable: Any) -> Any:
    """Return a replicate's values in a variable's type, where nutpie would silently cut them."""
    values = np.asarray(given)
    with np.errstate(invalid="ignore"):
        cast = values.astype(variable.dtype)
    if cast.dtype.kind != "f" and not np.array_equal(cast, values):
        raise InputError(
            f"pm.Data({variable.name!r}) was built from whole numbers, and cannot hold this "
            "replicate's values. Build it from floats, such as np.zeros(n)."
        )
    return cast
