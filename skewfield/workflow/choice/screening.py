"""Scoring every candidate cheaply, so that only those which will carry weight are sampled.

A Gaussian field is fitted by maximum likelihood. A skew field has the same mean and covariance, so
it takes the Gaussian's estimates, and fits only its own shape and scale to the whitened residuals.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from skewfield.errors import SkewfieldWarning
from skewfield.fields import IndependentField
from skewfield.inference.methods import run_method
from skewfield.inference.optimise import maximise, on_space
from skewfield.inference.space import Space
from skewfield.inference.starting import law_starts
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.check.residuals import central_draw
from skewfield.results.outcome import Outcome
from skewfield.results.record import FitRecord
from skewfield.results.score.pointwise import score_held_out
from skewfield.results.score.scores import Forecasts, best_scale, forecasts
from skewfield.results.thinning import evenly
from skewfield.runtime import Advance
from skewfield.workflow.choice.candidates import Candidate, Candidates
from skewfield.workflow.folds import Matched

_SCORED_ROWS = 1000
"""The most rows of a fold that are scored."""
_LATENT_DRAWS = 32
_ENOUGH_ROWS = 15_000
_FINER_THAN_THE_MAP = 4


def can_screen(model: Specification) -> bool:
    """Say whether a model has a quick stand-in. Latent values show too little skewness for one."""
    if model.lattice:
        return False
    if model.response.has_latent_field:
        return model.field.is_gaussian and not model.response.is_whole
    return isinstance(model.field, IndependentField)


def quick_fits(
    candidates: Candidates, rows: pd.DataFrame | None, seed: int
) -> Callable[[Candidate], FitRecord]:
    """Return a function that fits any candidate that `can_screen` to some rows, or all, once."""

    @cache
    def quick_fit(candidate: Candidate) -> FitRecord:
        model = candidates.specification(candidate, rows)
        if model.response.has_latent_field:
            return FitRecord(model, *run_method(model, "laplace", seed, False, {}))
        if candidate == candidate.gaussian:
            return FitRecord(model, *run_method(model, "ml", seed, False, {"profile": False}))
        return _with_own_shape(model, quick_fit(candidate.gaussian))

    return quick_fit


def _with_own_shape(model: Specification, gaussian: FitRecord) -> FitRecord:
    parameters = model.parameters
    theta = np.tile(parameters.fixed.vector, (len(gaussian.draws), 1))
    theta[:, [parameters.position[k] for k in gaussian.model.parameters.labels]] = (
        gaussian.draws.vector
    )
    central, w = central_draw(gaussian)
    whitened = central.sigma * gaussian.solver.at(central.covariance, False).innovations(w, False)
    shape = _fit_innovations(model, parameters.values(theta[-1]), whitened)
    draws = parameters.values(theta)
    draws.law[:] = shape.law
    draws.sigma = shape.sigma
    latent = None if gaussian.latent is None else gaussian.latent[None]
    groups = Outcome(theta[None], latent).to_groups(model)
    plan = replace(model.plan, kind="likelihood", draws_to_mix=gaussian.plan.draws_to_mix)
    return FitRecord(model, groups, {}, plan)


def _fit_innovations(model: Specification, start: Values, whitened: Array) -> Values:
    """Return the posterior mode of σ and the field's shape, given σ times the innovations."""
    field = model.field
    assert isinstance(field, IndependentField)
    own = {"sigma", *(each.name for each in field.parameters)}
    position = model.parameters.position
    held = {k: start.vector[position[k]] for k in model.parameters.free_priors if k not in own}
    space = Space(model.parameters.fixing(held))

    def log_likelihood(values: Values) -> tuple[float, Values]:
        gradient = values.zeros()
        z = whitened / values.sigma
        value, z_grad = field.sum_log_pdf(z, values.law, gradient.law)
        gradient.sigma = -(len(z) + z @ z_grad) / values.sigma
        return value - len(z) * math.log(values.sigma), gradient

    objective = on_space(space, log_likelihood)
    starts = law_starts(model, start, whitened / start.sigma)
    optima = [maximise(objective, space.position(each), tolerance=1e-3) for each in starts]
    return space.values(max(optima, key=lambda optimum: optimum.value).position)


def held_out_forecasts(
    candidates: Candidates,
    wanted: Iterable[Candidate],
    matched: Matched,
    fit_slowly: Callable[[Specification], FitRecord],
    seed: int,
    advance: Advance,
) -> dict[Candidate, Forecasts]:
    """Refit each candidate without each fold, and forecast the `scored_rows`."""
    whole = candidates.specification(next(iter(candidates.models)), None)
    frame = whole.observed_frame
    folds = matched.labels
    scored = scored_rows(folds)
    is_used = screening_rows(whole, matched.distance)
    parts: dict[Candidate, list[Forecasts]] = {candidate: [] for candidate in wanted}
    for label in np.unique(folds):
        training = frame[is_used & (folds != label)]
        test = frame.iloc[scored[folds[scored] == label]]
        quick_fit = quick_fits(candidates, training, seed)
        for candidate, found in parts.items():
            if can_screen(candidates.specification(candidate, None)):
                fit = quick_fit(candidate)
            else:
                fit = fit_slowly(candidates.specification(candidate, training))
            with warnings.catch_warnings():  # The folds are meant to be far from the rest.
                warnings.filterwarnings("ignore", "The new sites", SkewfieldWarning)
                results = score_held_out(fit, test, _LATENT_DRAWS)
            found.append(forecasts(fit.model, *results, scale=best_scale(whole)))
            advance(1)
    return {candidate: Forecasts.joined(found) for candidate, found in parts.items()}


def screening_rows(model: Specification, distance: float) -> Array:
    """Mark the rows that folds are refitted to, where the map lies that far from the data.

    Far from a dense survey, a random part of it predicts as well as the whole. So a large one is
    thinned, for as long as its sites stay much nearer to each other than the map is to them. Terms,
    factors and times need every level, so a model that has any keeps every row.
    """
    rows = len(model.data.y)
    is_plain = not (len(model.terms) or model.sites.has_time or model.reader.design.factors)
    needed = (_FINER_THAN_THE_MAP * model.sites.spacing / distance) ** model.sites.places.shape[1]
    share = max(needed, _ENOUGH_ROWS / rows) if is_plain else 1.0
    return np.random.default_rng(0).random(rows) < share


def scored_rows(folds: Array) -> Array:
    """Return the positions of the rows that are scored, fold by fold."""
    members = [np.flatnonzero(folds == label) for label in np.unique(folds)]
    return np.concatenate([rows[evenly(len(rows), _SCORED_ROWS)] for rows in members])
