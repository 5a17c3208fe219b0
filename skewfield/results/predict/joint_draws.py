"""Drawing new rows together: each site's own law, joined by the kriging errors' copula."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import batched

import numpy as np
import xarray as xr

from skewfield.covariance import MAX_DENSE_SITES
from skewfield.errors import InputError, whole_number
from skewfield.fields.copula import JointSimulation, copula_scores, standard_errors
from skewfield.numerics.jit import Array
from skewfield.results.predict.predictor import NewRows, Predictor
from skewfield.results.predict.request import Request
from skewfield.results.predict.stand_ins import stand_ins_for
from skewfield.results.predict.system import SystemDraws
from skewfield.results.record import FitRecord
from skewfield.results.stack import Stack
from skewfield.runtime import progress_bar, thread_map

_MOST_VALUES = 2e8
_VALUES_AT_ONCE = 5e6
_FEWEST_DRAWS = 16
_BATCHES_AT_ONCE = 4


def _parameter_draws(count: int) -> int:
    """Return how many draws of the parameters err less than `count` joint draws do by chance."""
    return min(count, max(_FEWEST_DRAWS, math.ceil(math.sqrt(count))))


class JointDraws:
    """Draws of η at some rows, made a few at a time.

    Attributes
    ----------
    predictor : Predictor
        Whose draws of the parameters they share out.
    """

    def __init__(
        self, fit: FitRecord, request: Request, count: int, most_dense: int = MAX_DENSE_SITES
    ) -> None:
        if fit.is_pairwise:
            raise InputError(
                "A pairwise fit has no joint draws. Fit by laplace or a sampler instead."
            )
        rows = request.rows
        self._rows = rows
        self._count = whole_number(count, "count")
        size = len(rows.points)
        # Each draw of a latent field has its own kriging means, so many are needed.
        usual = 500 if size <= most_dense else 100
        wanted = min(count, usual) if fit.latent is not None else _parameter_draws(count)
        stand_ins = stand_ins_for(fit, request) if count >= _FEWEST_DRAWS else None
        self.predictor = Predictor(fit, wanted, stand_ins)
        self._simulation = None
        if size > most_dense or not fit.solver.is_dense:
            self._simulation = JointSimulation(
                self.predictor.solver, rows.points, self.predictor.draws.covariance[0]
            )

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        """Yield which of the predictor's draws, and some rows of η under it."""
        draws = len(self.predictor.draws)
        most = max(1, int(_VALUES_AT_ONCE // len(self._rows.points)))
        shares = np.bincount(np.arange(self._count) % draws)
        jobs = [
            (draw, min(most, share - start), rng.spawn(1)[0])
            for draw, share in enumerate(shares.tolist())
            for start in range(0, share, most)
        ]
        with progress_bar("Drawing", self._count, progress) as advance:
            for some in batched(jobs, _BATCHES_AT_ONCE):
                for job, eta in zip(some, thread_map(lambda k: self._draw(*k), some), strict=True):
                    yield job[0], eta
                    advance(len(eta))

    def _draw(self, draw: int, count: int, rng: np.random.Generator) -> Array:
        predictor = self.predictor
        rows = self._rows
        factor = self.predictor.factor(draw)
        nuggets = predictor.nuggets(rows)
        if self._simulation:
            old, scores = self._simulation.draw(factor.values, nuggets, count, rng)
        else:
            scores = copula_scores(predictor.solver, factor, rows.points, nuggets, count, rng)

        def invert(part: tuple[slice, NewRows]) -> Array:
            own = scores[part[0]]
            chunk = replace(part[1], new_levels=None)
            separations = predictor.separations(chunk)
            if self._simulation:
                own = standard_errors(
                    factor, predictor.correlations(draw, chunk, separations), old, own
                )
            laws = predictor.site_laws(draw, chunk, separations).integrate(predictor.grid_points)[0]
            return laws.at_scores(own[None])[0]

        eta = np.vstack(thread_map(invert, predictor.chunks(rows))).T
        if rows.new_levels is None:
            return eta
        return eta + rows.new_levels.draw(predictor.draws.groups[draw], count, rng)


def joint_draws_of(
    fit: FitRecord, request: Request, count: int, most_dense: int = MAX_DENSE_SITES
) -> JointDraws | SystemDraws:
    """Return what draws a request's rows together, as suits the fit."""
    request.rows.warn_if_misplaced(fit.model.sites)
    if fit.has_system:
        return SystemDraws(fit, request.rows, count)
    return JointDraws(fit, request, count, most_dense)


def joint_draws(
    stack: Stack, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> xr.Dataset:
    """Do the work of `Fit.predict_draws`."""
    if whole_number(count, "count") * len(request.rows.points) > _MOST_VALUES:
        raise InputError(
            "Joint draws hold at most 200 million values. Use fewer draws or rows, or "
            "predict_regions, which keeps only each region's summaries."
        )
    order = rng.permutation(count)
    parts = dict[str, list[Array]]()
    for fit, share in stack.for_target(request.target).shares(count):
        for prefix, values in _values(fit, request.under(fit.model), share, rng, progress):
            parts.setdefault(f"{prefix}value", []).append(values)
    return request.labelled({k: (("draw", "row"), np.vstack(v)[order]) for k, v in parts.items()})


def _values(
    fit: FitRecord, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> Iterator[tuple[str, Array]]:
    """Yield one fit's draws of each quantity, with the prefix of its name."""
    joint = joint_draws_of(fit, request, count)
    draws, parts = zip(*joint.batches(rng, progress), strict=True)
    eta = np.vstack(parts)
    owners = np.repeat(draws, list(map(len, parts)))
    if request.original:
        beyond = (eta < request.reach[0]) | (eta > request.reach[1])
        request.warn_if_out_of_reach(float(beyond.mean(axis=0).max()))
    for prefix, quantity in request.quantities(joint.predictor.draws).items():
        yield prefix, quantity.draw(eta, owners, rng)
