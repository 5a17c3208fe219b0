"""Simulation-based calibration (Talts et al., 2018): draw the truth from the prior; rank it."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError
from skewfield.inference.methods import fit_quietly
from skewfield.models.simulation import simulate
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.parameters import Prior, density_of
from skewfield.results.fit import Fit
from skewfield.studies.study import Study

_RESPONSE = "modelled response"
_LIMITS = "its limits"


def calibration_study(model: SpatialModel, method: str = "nuts", **options: Any) -> Study:
    """Return the study that checks a Bayesian method on a model's sites and priors.

    Parameters
    ----------
    model : SpatialModel
        Its priors, defaults included, are held fixed. They should be tight enough to give
        realistic data.
    method, **options
        As for `fit`.

    Returns
    -------
    Study
        Run it, and read `StudyResult.calibration`.

    Raises
    ------
    InputError
        If `model` is not a `SpatialModel`.

    References
    ----------
    Talts and others (2018), Validating Bayesian inference algorithms with simulation-based
    calibration.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> list(sf.studies.calibration_study(model, "hmc").arms)
    ['hmc']
    """
    source = specification_of(model)
    settings = source.settings.as_keywords() | {"priors": model.priors}
    if model.transform:  # Ranks are uniform only if every replicate has the one that drew it.
        settings["transform"] = source.response
    rows = model.data
    reader = source.reader
    if reader.is_transformed:  # The prior may reach values that no y gives, so stay on its scale.
        settings["formula"] = f"`{_RESPONSE}` ~{reader.trend_text}"
        if reader.zeros:
            raise InputError(
                "Under a transform the data set the limit for zeros, so ranks mean nothing."
            )
        flags = np.array(["", ">", "<"])[reader.sides(source.observed_frame)]
        rows = rows[source.is_observed].assign(**{_RESPONSE: source.data.y, _LIMITS: flags})
        settings["censored"] = _LIMITS if source.data.hidden.size else None
    arm = partial(_fit, settings, method, options)
    return Study(f"calibration of {method}", partial(_draw, settings, rows), {method: arm}, 200)


def _draw(
    settings: dict[str, Any], rows: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    model = SpatialModel(data=rows, **settings)
    source = specification_of(model)
    for _ in range(100):
        truth = {
            k: float(density_of(prior).scipy.ppf(rng.random()))
            for k, prior in model.priors.items()
            if isinstance(prior, Prior)
        }
        data = simulate(model, truth, seed=rng)
        # A response can round to zero under a large power, or be all censored. Drawing the truth
        # again too leaves every posterior as it was, since the choice depends on the data alone.
        with suppress(InputError):
            source.on(data)
            return data, truth
    raise InputError("The priors give data that cannot be fitted, such as all zeros. Narrow them.")


def _fit(
    settings: dict[str, Any], method: str, options: dict[str, Any], data: pd.DataFrame, seed: int
) -> Fit:
    return fit_quietly(SpatialModel(data=data, **settings), method, seed=seed, **options)


def small_model(
    family: str,
    field: str,
    transform: str | None = None,
    limit: float | None = None,
    formula: str = "z ~ c",
    sites: int = 12,
    **options: Any,
) -> SpatialModel:
    """Return a model on a few sites, with priors that keep its counts moderate.

    With a `limit`, ten of them have that detection limit.
    """
    rng = np.random.default_rng(12)
    rows = pd.DataFrame(
        {"x": rng.uniform(0, 5, sites), "y": rng.uniform(0, 5, sites), "c": rng.normal(size=sites)}
    )
    priors = {
        "beta": Prior("Normal", mu=[1.5, 0], sigma=0.5),
        "sigma": Prior("Gamma", alpha=6, beta=8),
        "phi": Prior("Gamma", alpha=4, beta=3),
    }
    if transform:
        priors |= {"beta": Prior("Normal", mu=0, sigma=1), "sigma": Prior("Gamma", alpha=6, beta=2)}
    if family == "tweedie":
        priors["dispersion"] = Prior("Gamma", alpha=4, beta=3)
    if "field(c)" in formula:
        priors |= {"sigma[field(c)]": priors["sigma"], "phi[field(c)]": priors["phi"]}
    return SpatialModel(
        formula,
        rows.assign(
            t=np.arange(sites) % 3,
            se=np.linspace(0.1, 1, sites),
            z=np.arange(sites) % 12 + 1 if limit is None else [f"<{limit}"] * 10 + [1, 2],
        ),
        family=family,
        field=field,
        nugget=False,
        priors=priors,
        transform=transform,
        **options,
    )
