"""Draws from a model's priors, and the priors' density at a fit's draws."""

import math
from typing import Any

import numpy as np
import xarray as xr

from skewfield.errors import whole_number
from skewfield.files import variable_name
from skewfield.models.base import Model
from skewfield.models.simulation import simulated_predictor, simulated_presence
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values, density_of
from skewfield.results.layout import (
    SAMPLE,
    posterior_group,
    sample_coords,
    to_groups,
    with_zero_part,
)
from skewfield.results.score.replicates import responses_at
from skewfield.runtime import single_threaded_blas


def sample_prior(model: SpatialModel, draws: int = 500, *, seed: int | None = None) -> xr.DataTree:
    """Draw parameters from a model's priors, and a whole data set from each draw.

    Parameters
    ----------
    model : SpatialModel
        Its default priors take their scales from the data, so they are no blind guess.
    draws : int
        How many.
    seed : int, optional
        Makes the draws repeatable.

    Returns
    -------
    DataTree
        The groups ``prior``, ``prior_predictive`` and ``observed_data``, as ArviZ takes them.
        The data sets are on the scale of the formula's response, and keep any limits.

    Raises
    ------
    InputError
        If `model` is not a `SpatialModel`.

    Examples
    --------
    >>> import skewfield as sf
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", sf.datasets.load("meuse"))
    >>> sf.sample_prior(model, 10, seed=1)["prior_predictive"]["y"].shape
    (1, 10, 155)
    """
    source = specification_of(model)
    rng = np.random.default_rng(seed)
    values = prior_draws(source, whole_number(draws, "draws"), rng)
    rows = source.observed_frame
    with single_threaded_blas():
        etas = np.array([simulated_predictor(source, rows, each, rng)[0] for each in values])
    if source.has_counts:  # Wide priors reach rates that no count can hold.
        etas = np.minimum(etas, 40 - np.log(source.data.sizes))
    groups = to_groups(source, values.vector[None], None)
    coords: Any = sample_coords(values.vector[None]) | {"row": groups["observed_data"]["row"]}
    y = responses_at(source, etas, values, rng)[None]
    del groups["posterior"]
    groups["prior"] = _with_effects_drawn(source, values)
    of_zeros: Any = [None] * draws
    if source.zero_part:
        of_zeros = prior_draws(source.zero_part, draws, rng)
        groups["prior"] = with_zero_part(
            groups["prior"], _with_effects_drawn(source.zero_part, of_zeros)
        )
    for k in range(draws if source.zero_formula else 0):
        presence = simulated_presence(source, rows, values[k], of_zeros[k], rng)
        assert presence is not None
        y[0, k] *= rng.random(len(rows)) < presence
    groups["prior_predictive"] = xr.Dataset({"y": ((*SAMPLE, "row"), y)}, coords)
    return xr.DataTree.from_dict(groups)


def prior_draws(model: Model, count: int, rng: np.random.Generator) -> Values:
    """Draw the parameters. Any effects are left at zero."""
    parameters = model.parameters
    theta = np.tile(parameters.fixed.vector, (count, 1))
    for at, prior in zip(parameters.free, parameters.free_priors.values(), strict=True):
        theta[:, at] = density_of(prior).scipy.ppf(rng.random(count))
    return parameters.values(theta)


def _with_effects_drawn(model: Specification, draws: Values) -> xr.Dataset:
    rng = np.random.default_rng(0)
    draws = draws.copy()
    terms = model.terms
    for term in terms.effects:
        for values in draws:
            prior = term.prior(values.terms[terms.own[term.name]])
            values.beta[terms.spans[term.name]] = prior.draw(rng)
    return _laid_out(model, draws.vector[None])


def _laid_out(model: Specification, theta: Array) -> xr.Dataset:
    group = posterior_group(model, theta)
    return group.rename({name: variable_name(str(name)) for name in group.variables})


def prior_group(model: Specification, shape: tuple[int, ...]) -> xr.Dataset:
    """Return so many (chain, draw) of the parameters' priors, without the terms' effects."""
    draws = prior_draws(model, math.prod(shape), np.random.default_rng(0))
    theta = draws.vector.reshape(*shape, -1)
    group = _laid_out(model, theta)
    return group.drop_dims([name for name in group.dims if str(name).endswith(" level")])


def log_prior_group(model: Model, theta: Array) -> xr.Dataset:
    """Return each parameter's log prior density, at some (chain, draw, parameter) values.

    Those of effects and fields are left out, since power-scaling is for the top-level priors.
    """
    parameters = model.parameters
    group = xr.Dataset(coords=sample_coords(theta))
    by_term = {}
    for at, (label, prior) in zip(parameters.free, parameters.free_priors.items(), strict=True):
        logs = density_of(prior).scipy.logpdf(theta[..., at])
        if at in parameters.free_beta:
            by_term[parameters.coefficients[at]] = logs
        else:
            group[variable_name(label)] = SAMPLE, logs
    if by_term:
        logs = np.stack(list(by_term.values()), axis=-1)
        group["beta"] = xr.DataArray(logs, {"term": list(by_term)}, (*SAMPLE, "term"))
    return group
