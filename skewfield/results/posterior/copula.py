"""Drawing new rows together: each site's own law, joined by the kriging errors' copula."""

import math
from collections.abc import Iterator
from itertools import batched

import numpy as np

from skewfield.fields.copula import JointSimulation, copula_scores, standard_errors
from skewfield.numerics.jit import Array
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.predictor import FieldPredictor
from skewfield.results.posterior.stand_ins import stand_ins_for
from skewfield.results.record import FitRecord
from skewfield.results.request import Request
from skewfield.runtime import progress_bar, thread_map

_VALUES_AT_ONCE = 5e6
_FEWEST_DRAWS = 16
_BATCHES_AT_ONCE = 4


def _parameter_draws(count: int) -> int:
    """Return how many draws of the parameters err less than `count` joint draws do by chance."""
    return min(count, max(_FEWEST_DRAWS, math.ceil(math.sqrt(count))))


class CopulaDraws:
    """Draws of η at some rows, made a few at a time."""

    def __init__(self, fit: FitRecord, request: Request, count: int, most_dense: int) -> None:
        rows = request.rows
        self._rows = rows
        self._count = count
        size = len(rows.points)
        # Each draw of a latent field has its own kriging means, so many are needed.
        usual = 500 if size <= most_dense else 100
        wanted = min(count, usual) if fit.latent is not None else _parameter_draws(count)
        stand_ins = stand_ins_for(fit, request) if count >= _FEWEST_DRAWS else None
        self.predictor = FieldPredictor(fit, wanted, stand_ins)
        self.draws = self.predictor.draws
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
            chunk = part[1]
            separations = predictor.separations(chunk)
            if self._simulation:
                own = standard_errors(
                    factor, predictor.correlations(draw, chunk, separations), old, own
                )
            laws = predictor.seen_laws(draw, chunk, separations).integrate(predictor.grid_points)[0]
            return laws.at_scores(own[None])[0]

        eta = np.vstack(thread_map(invert, predictor.chunks(rows))).T
        return eta + rows.draw_unseen(self.draws[draw], count, rng)
