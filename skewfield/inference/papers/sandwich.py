"""Standard errors for methods whose score is not that of a true likelihood."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from skewfield.fields import IndependentField
from skewfield.inference.mle.result import interior
from skewfield.inference.space import Space
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses import Rows
from skewfield.results.thinning import evenly
from skewfield.runtime import thread_map
from skewfield.solvers.sequential import SequentialField
from skewfield.space import Sites

SIMULATIONS = 64
MOST_SEARCHED = 1500
_ROUNDS = 4

type Score = Callable[[Array, Rows], Array]


def is_range_long(model: Specification, theta: Values) -> bool:
    """Say whether the field's average over the sites keeps over 3% of one site's variance."""
    some = model.sites.points[evenly(len(model.sites), 500)]
    return bool(
        model.covariance.matrix(Sites(some), theta.covariance).mean() - 1 / len(some) > 0.03
    )


class Sandwich:
    """H⁻¹JH⁻ᵀ, where H is the score's slope and J its variance over simulated data.

    Where the range is long for the area, the trend takes up some of the field, so σ and φ come out
    low and vary widely, and errors taken at their estimates are too small. If `may_search`, each
    simulation then seeks the σ and φ at which its own noise gives the estimates that were seen
    (an implicit bootstrap), and the errors are taken there.

    Attributes
    ----------
    moves : ndarray
        A row of errors in the position for each simulated data set; NaN where there is none.
    bias : ndarray
        Their mean, if σ and φ were sought.
    """

    def __init__(
        self,
        model: Specification,
        space: Space,
        position: Array,
        score: Score,
        rng: np.random.Generator,
        means: Callable[[Values], Array | float] = lambda values: 0.0,
        held: Sequence[int] = (),
        may_search: bool = False,
    ) -> None:
        self._model = model
        self._space = space
        self._position = position
        self._means = means
        self._score = score
        count = max(SIMULATIONS, 3 * space.size)
        self._keep = keep = interior(model, space.values(position))
        keep[list(held)] = False
        self.moves = np.full((count, space.size), np.nan)
        self.bias = np.zeros(space.size)
        # Where rates overflow or the score is flat, the report says that there are no errors.
        with suppress(np.linalg.LinAlgError, FloatingPointError):
            if keep.any():
                self._simulate(rng, count, may_search)

    @property
    def cov(self) -> Array:
        """The covariance of the position."""
        centred = self.moves - self.moves.mean(axis=0)
        return centred.T @ centred / (len(centred) - 1)

    def _simulate(self, rng: np.random.Generator, count: int, may_search: bool) -> None:
        model = self._model
        position = self._position
        keep = self._keep
        data = self._model.data
        centre = self._score(position, data)
        axes = np.eye(len(keep))[keep]
        slope = np.array([centre - self._score(position + h, data) for h in 1e-3 * axes]) / 1e-3
        step = axes.T @ np.linalg.inv(slope[:, keep].T) @ axes
        theta = self._space.values(position)
        if may_search and is_range_long(model, theta) and len(model.sites) <= MOST_SEARCHED:
            at = theta.positions()
            is_spread = np.isin(self._space.free, [at.sigma, *at.covariance])
            seeds = rng.integers(2**63, size=count)
            moves = np.array(thread_map(partial(self._search, step, is_spread), seeds))
            self.bias = moves.mean(axis=0) * keep
        else:
            colour = SequentialField(model.sites, model.covariance, theta.covariance, rng).colour
            scores = thread_map(
                lambda own: self._score(position, self._draw(theta, colour, own)), rng.spawn(count)
            )
            moves = np.array(scores) @ step.T
        self.moves[:, keep] = moves[:, keep]

    def _search(self, step: Array, is_spread: Array, seed: int) -> Array:
        """Return one simulation's error, at the σ and φ where its estimates of those are ours."""
        position = self._position
        solver = self._model.solver()
        error = np.zeros(len(step))
        is_beta = np.arange(len(step)) < len(self._model.parameters.free_beta)
        reach = 0.8 / np.abs(np.diag(self._space.scale))
        for _ in range(_ROUNDS):
            values = self._space.values(position - error * is_spread)
            root = solver.at(values.covariance, with_gradient=False).cholesky
            rows = self._draw(values, root.dot, np.random.default_rng(seed))
            trend = step @ self._score(position, rows) * is_beta
            rest = step @ self._score(position + trend / max(1, np.abs(trend).max() / 10), rows)
            error = np.where(is_spread, error + np.clip(rest, -reach, reach), trend + rest)
        return error

    def _draw(
        self, theta: Values, colour: Callable[[Array], Array], rng: np.random.Generator
    ) -> Rows:
        model = self._model
        data = self._model.data
        law = self._model.field
        assert isinstance(law, IndependentField)
        z = law.draw_innovations(theta.law, (len(model.sites),), rng)
        field = self._means(theta) + theta.sigma * colour(z - law.innovation_moments(theta.law)[0])
        eta = data.design @ theta.beta + field[data.site_of]
        if not (data.sizes * model.family.rate(eta)).max() < 1e15:
            raise FloatingPointError("the simulated counts overflow")
        return data.with_response(model.response.draw(eta, data.sizes, theta.response, rng))
