"""What hurdles and zero inflation share: a row is zero by some chance, and else has its law."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.roots import invert_cdf, invert_count_cdf
from skewfield.responses.base import Pointwise
from skewfield.responses.new_rows import NewCount, NewRow
from skewfield.responses.quantities import Quantity

_PAIRING = 2**0.5 - 1


class Presence(NamedTuple):
    """The law of each new row's chance of being no such zero.

    Attributes
    ----------
    mean, square : ndarray, (draw or 1, row)
        Its first two moments, under each of the draws that it depends on.
    spread : ndarray, (draw or 1, row, k)
        Some of its values, which are equally likely and in order.
    drawn : callable
        Returns its values in some joint draws, given the parameters' draw behind each.
    """

    mean: Array
    square: Array
    spread: Array
    drawn: Callable[[Array], Array] | None = None

    @classmethod
    def known(cls, chances: Array) -> "Presence":
        """Return the law that has one (draw, row) value under each draw."""
        return cls(chances, chances**2, chances[..., None], lambda owners: chances[owners])


def presence_of(log_odds: Mixture) -> Presence:
    """Return it, given the laws of the log odds of a zero."""
    nodes, weights = log_odds.quadrature()
    chances = expit(-nodes)
    mean, square = (np.mean((weights * chances**k).sum(axis=2), axis=0) for k in (1, 2))
    values = expit(-log_odds.spread_values(500))
    return Presence(mean[None], square[None], np.sort(np.hstack(list(values)))[None])


@dataclass(frozen=True, kw_only=True)
class _WithPresence(Quantity):
    row: NewRow
    presence: Presence

    def _times_presence(self, mean: Array, variance: Array, square: Array) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            whole = self.presence.mean * mean
            spread = np.maximum(square * (variance + mean**2) - whole**2, 0)
        return whole, np.where(np.isfinite(variance), spread, np.inf)

    def _drawn(self, owners: Array) -> Array:
        assert self.presence.drawn
        return self.presence.drawn(owners)

    def positive_mean(self, mixture: Mixture) -> Array | None:
        return self.row.means(mixture)[0].mean(axis=0) if self.row.family.is_hurdle else None


@dataclass(frozen=True, kw_only=True)
class NewRowOrZero(_WithPresence):
    """A new response."""

    @property
    def is_whole(self) -> bool:  # type: ignore[override]
        return self.row.is_whole

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        return self._times_presence(*self.row.moments(mixture), self.presence.mean)

    def _cdf(self, mixture: Mixture) -> Callable[[Array], Array]:
        row, chances = self.row, self.presence.mean
        if isinstance(row, NewCount):
            rates = row.value(mixture.spread_values())
            return lambda values: (
                (values >= 0)
                * np.mean(1 - chances + chances * row.cdf_at_rates(np.floor(values), rates), axis=0)
            )
        chance = chances.mean(axis=0)
        return lambda values: (values >= 0) * (1 - chance + chance * row.cdf(mixture, values))

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        return self._cdf(mixture)(values)

    def p_zero(self, mixture: Mixture) -> Array:
        return self.cdf(mixture, np.zeros(len(self.row.sizes)))

    def quantile(self, mixture: Mixture, level: float) -> Array:
        high = self.row.quantile(mixture, level)  # Extra zeros can only lower it.
        invert = invert_count_cdf if self.is_whole else invert_cdf
        return invert(self._cdf(mixture), level, 0 * high, high)

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        return self.row.draw(eta, owners, rng) * (rng.random(eta.shape) < self._drawn(owners))


@dataclass(frozen=True, kw_only=True)
class ExpectedValue(_WithPresence):
    """The mean of a new response, whose law is that of a product."""

    _sorted: list[Any] = field(default_factory=list, init=False, repr=False)

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        return self._times_presence(*self.row.means(mixture), self.presence.square)

    def _values(self, mixture: Mixture) -> Array:
        """Return evenly spread values of the product, a row for each site."""
        if not self._sorted or self._sorted[0] is not mixture:
            means = self.row.mean_at(mixture.spread_values(4000))
            draws, sites, each = means.shape
            spread = np.broadcast_to(
                self.presence.spread, (draws, sites, self.presence.spread.shape[2])
            )
            levels = (0.5 + _PAIRING * np.arange(draws * each).reshape(each, 1, draws).T) % 1
            chances = np.take_along_axis(spread, (levels * spread.shape[2]).astype(int), axis=2)
            self._sorted[:] = mixture, np.sort(np.hstack(list(means * chances)), axis=1)
        return self._sorted[1]

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        return np.mean(self._values(mixture) <= values[:, None], axis=1)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        return np.quantile(self._values(mixture), level, axis=1, method="hazen")

    def p_zero(self, mixture: Mixture) -> Array | None:
        return 1 - self.presence.mean.mean(axis=0) if self.row.family.is_hurdle else None

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        family = self.row.family
        dispersion = family.dispersion(self.row.own[owners, None])
        return family.mean(self.row.sizes, self.row.value(eta), dispersion) * self._drawn(owners)


def with_extra_zeros(
    scored: Pointwise, y: Array, chances: Array, rng: np.random.Generator
) -> Pointwise:
    """Mix zeros into some rows' scores, but for their densities. `chances` are of presence."""
    is_present = rng.random(scored.replicates.shape) < chances[..., None]
    return scored._replace(
        mean=chances * scored.mean,
        original_mean=chances * scored.original_mean,
        below=(y > 0) * (1 - chances + chances * scored.below),
        up_to=1 - chances + chances * scored.up_to,
        replicates=scored.replicates * is_present,
    )
