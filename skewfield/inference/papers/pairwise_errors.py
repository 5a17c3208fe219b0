"""Intervals for a pairwise fit, which say so where pairs cannot identify the skewness."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from skewfield.inference.mle.result import interior
from skewfield.inference.papers.pair_laws import TwoSiteLaw, WholeFieldLaw
from skewfield.inference.papers.sandwich import Sandwich, Score, is_range_long
from skewfield.inference.space import Space
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

# Near zero the likelihood is flat, and has a maximum on each side, so two errors are not enough.
_CLEAR = 4.0


class PairwiseErrors:
    """The sandwich at a fit's position. The arguments are as for `Sandwich`."""

    def __init__(
        self,
        model: Specification,
        space: Space,
        position: Array,
        score: Score,
        rng: np.random.Generator,
        means: Callable[[Values], Array],
    ) -> None:
        self._model = model
        self._space = space
        self._position = position
        sandwich = partial(Sandwich, model, space, position, score, rng, means)
        self._unidentified = None
        held = []
        theta = space.values(position)
        if model.parameters.is_free(name := model.field.skew_name):
            k = space.coordinate(str(name))
            error = sandwich().cov[k, k] ** 0.5 if interior(model, theta)[k] else np.nan
            if not abs(theta.law.item()) > _CLEAR * error * space.jacobian(position)[k, k]:
                self._unidentified = str(name)
                held = [k]
        self._sandwich = sandwich(held, may_search=True)
        self._multiple = float(stdtrit(len(self._sandwich.moves) - 1, 0.975))

    def latent_mean(self, rest: float, law: TwoSiteLaw) -> dict[str, float]:
        """Return the average of η's mean over the rows, which is the trend's plus `rest`."""
        parameters = self._model.parameters
        theta = self._space.values(self._position)
        covariates = self._model.data.design.mean(axis=0)
        count = len(parameters.free_beta)
        moves = self._sandwich.moves[:, :count] @ self._space.scale[:count, :count].T
        errors = moves @ covariates[parameters.free_beta]
        if not isinstance(law, WholeFieldLaw) and rest:  # The intercept is not yet the level.
            errors += np.nan_to_num(self._sandwich.moves) @ self._slopes(
                lambda at: (values := self._space.values(at)).sigma * law.mean(values)
            )
        estimate = float(covariates @ theta.beta + rest)
        half = self._multiple * errors.std(ddof=1)
        bias = errors.mean() * self._sandwich.bias.any()
        ends = {"lower": estimate - half - max(bias, 0), "upper": estimate + half - min(bias, 0)}
        return {"estimate": estimate} | ends

    def of_parameters(
        self, natural: Callable[[Array], Array], law: TwoSiteLaw, cautions: list[str]
    ) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
        """Return the errors and intervals at the `natural` position; add to `cautions`."""
        space = self._space
        parameters = self._model.parameters
        found = self._sandwich
        known = np.isfinite(found.moves).all(axis=0)
        moves = np.nan_to_num(found.moves) @ self._slopes(natural)
        errors = (moves @ space.jacobian(self._position).T).std(axis=0, ddof=1)
        errors = dict(zip(parameters.free_priors, np.where(known, errors, np.nan), strict=True))
        half = self._multiple * (moves @ space.scale.T).std(axis=0, ddof=1)
        bias = space.scale @ moves.mean(axis=0) * found.bias.any()
        shifts = np.minimum(-bias, 0) - half, np.maximum(-bias, 0) + half
        ends = np.transpose([space.shifted(natural(self._position), shift) for shift in shifts])
        intervals = {
            k: tuple(e) for k, e, ok in zip(parameters.free_priors, ends, known, strict=True) if ok
        }
        if is_range_long(self._model, space.values(self._position)):
            cure = "allow for that, but only roughly" if found.bias.any() else "are too short"
            cautions.append(
                "The range is a good part of the area's width, so pairs understate sigma and phi. "
                f"The intervals {cure}. Prefer a method that uses the whole likelihood."
            )
        if name := self._unidentified:
            at = parameters.position[name]
            intervals[name] = parameters.lower[at], parameters.upper[at]
            cautions.append(
                f"Pairs cannot identify the skewness here, so {name} has no standard error, and "
                "its estimate should not be interpreted, even in sign. Use hmcemg or nuts for it."
            )
            for label in self._widen(intervals, law) if isinstance(law, WholeFieldLaw) else ():
                errors[label] = np.nan
        return errors, intervals

    def _widen(self, intervals: dict[str, tuple[float, float]], law: WholeFieldLaw) -> list[str]:
        """Let σ and the intercept range as far as skewness takes them; return those that did."""
        theta = self._space.values(self._position)
        moments = self._model.field.innovation_moments
        (edge := theta.copy()).law[:] = self._model.field.parameters[0].search_limit
        sd = moments(theta.law)[1]
        least = moments(edge.law)[1]
        edge.sigma = theta.sigma * sd / least
        now = law.level(theta)
        changes: dict[str, Any] = {"sigma": ((sd, sd / least), (0, 0))} if least < 0.99 else {}
        if reach := law.level(edge):
            changes["beta[Intercept]"] = (1, 1), (now - reach, now + reach)
        for label in changes.keys() & intervals.keys():
            intervals[label] = tuple(
                np.multiply(intervals[label], changes[label][0]) + changes[label][1]
            )
        return [label for label in changes if label in intervals]

    def _slopes(self, function: Callable[[Array], Array | float]) -> Array:
        at = function(self._position)
        changes = [function(self._position + h) - at for h in 1e-4 * np.eye(self._space.size)]
        return np.reshape(np.array(changes), (self._space.size, *np.shape(at))) / 1e-4
