"""A positive response whose power transform g(y) is the field, with the powers estimated.

With m the geometric mean of the training responses, g is m times a function of log(y/m). A power
transform is not onto the real line. So beyond a third of the least response it goes on as a
logarithm, and beyond three times the greatest as a straight line, with matching slopes. Every
prediction is then positive and has a mean, and the likelihood is unchanged.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from skewfield.errors import InputError, name_rows
from skewfield.fields.site_laws import SiteLaws
from skewfield.numerics.jit import Array, helper
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.roots import invert_cdf
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise, Scoring
from skewfield.responses.continuous import Continuous, Residuals, Window
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows
from skewfield.responses.zeros import Zeros
from skewfield.solvers import SingularError


@dataclass(frozen=True)
class PowerTransform:
    """g for any powers. `xp` is NumPy, or PyTensor's tensor module.

    A power is a number, or an array that varies only along the first axis of what it transforms.
    """

    mean: float
    lowest: float
    highest: float
    """Where the continuations begin, as log(y/m)."""

    def forward(self, y: Any, *powers: Any, xp: Any = np) -> Any:
        """Return g(y)."""
        raise NotImplementedError

    def inverse(self, z: Any, *powers: Any, xp: Any = np) -> Any:
        """Return y."""
        raise NotImplementedError

    def with_slopes(self, inside: Array, beyond: Array, powers: Array) -> Array:
        """Return a row of g(y)/m, and one of its derivative in each power, given `split`."""
        raise NotImplementedError

    def exposures(self, inside: Any, xp: Any = np) -> list[Any]:
        """Return the derivative of log g'(y) in each power, in which it is linear."""
        raise NotImplementedError

    def split(self, y: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return log(y/m) held within the ends, and how far the continuations go on."""
        logs = xp.log(y / self.mean)
        inside = xp.clip(logs, self.lowest, self.highest)
        return inside, xp.minimum(logs - inside, 0) + xp.expm1(xp.maximum(logs - inside, 0))

    def joined(self, inside: Any, beyond: Any, xp: Any = np) -> Any:
        """Undo `split`."""
        return self.mean * xp.exp(inside + xp.minimum(beyond, 0)) * (1 + xp.maximum(beyond, 0))

    def log_slope(self, y: Any, *powers: Any, xp: Any = np) -> Any:
        """Return log g'(y)."""
        logs = xp.log(y / self.mean)
        exposures = self.exposures(xp.clip(logs, self.lowest, self.highest), xp)
        by_powers = sum(power * each for power, each in zip(powers, exposures, strict=True))
        return by_powers - xp.minimum(logs, self.highest)


def off_zero(power: Any, xp: Any) -> Any:
    """Return a power that can be divided by; so near zero, g is the logarithm to rounding."""
    return xp.where(xp.abs(power) < 1e-30, 1e-30, power)


@helper
def relative_growth(x: float) -> tuple[float, float]:
    """Return expm1(x)/x and its derivative."""
    if abs(x) < 1e-3:  # The derivative would cancel.
        return 1 + x / 2 + x * x / 6 + x**3 / 24, 0.5 + x / 3 + x * x / 8
    ratio = math.expm1(x) / x
    return ratio, (1 + (x - 1) * ratio) / x


def _follows_powers(rows: Rows) -> Array:
    """Mark the rows whose errors move with the powers. A doubtful row's cancels its Jacobian."""
    return np.isin(np.arange(len(rows.y)), rows.doubtful) | (rows.error_powers is None)


class Transformed(Continuous):
    """g(y) = η. It learns its `transform` from the first rows that it is given.

    Attributes
    ----------
    option, title : str
        Its value of ``transform=``, and its name in a sentence.
    window_width, tolerance : float
        The range of each power that one `Residuals` serves, and its relative error in g(y).
    """

    is_estimated_transform = True
    transform: PowerTransform
    option: str
    title: str
    window_width: float
    tolerance: float

    def transform_for(self, mean: float, logs: Array) -> PowerTransform:
        """Return the transform of responses with this geometric mean, and these log(y/m)."""
        raise NotImplementedError

    def trial_powers(self) -> Array:
        """Return rows of powers, among which fits start from the best."""
        raise NotImplementedError

    def learn(self, rows: Rows) -> None:
        if not hasattr(self, "transform"):
            logs = np.log(np.delete(rows.per_size, rows.doubtful))
            self.transform = self.transform_for(math.exp(logs.mean()), logs - logs.mean())

    def describe(self, column: str) -> str:
        return f"A {self.title} transform of {column}"

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        if (bad := y <= 0).any():
            raise InputError(
                f"transform={self.option!r} needs a positive response, and it is zero or negative "
                f"in {name_rows(labels[bad])}. For exact zeros, add zeros=True. Otherwise leave "
                "the transform out (field='nig' allows for long tails too), or add a constant."
            )

    def modelled(self, y: Array, own: Array) -> Array:
        return self.transform.forward(y, *own)

    def log_jacobian(self, rows: Rows, own: Array) -> float:
        log_slopes = self.transform.log_slope(rows.per_size, *own) - np.log(rows.sizes)
        return float(np.delete(log_slopes, rows.hidden).sum())

    def slopes(self, rows: Rows, own: Array) -> tuple[Array, Array]:
        inside, beyond = self.transform.split(rows.per_size)
        slopes = self.transform.mean * self.transform.with_slopes(inside, beyond, own)[1:]
        return slopes, np.sum(self.transform.exposures(np.delete(inside, rows.hidden)), axis=1)

    def steepness(self, per_size: Array, own: Array) -> Array:
        return np.exp(self.transform.log_slope(per_size, *own))

    def modelled_errors(self, rows: Rows, own: Array) -> tuple[Array, Array]:
        assert rows.errors is not None
        slopes = np.exp(self.log_error_slopes(rows, own))
        exposures = self.transform.exposures(self.transform.split(rows.per_size)[0])
        return rows.errors / rows.sizes * slopes, np.array(exposures) * _follows_powers(rows)

    def log_error_slopes(self, rows: Rows, own: Any, xp: Any = np) -> Any:
        """Return the log of the slope that carries each row's error over.

        It is taken at `error_powers`. If it followed the estimate, an extreme power could inflate
        the errors until they explained every row, which the likelihood would reward.
        """
        current = self.transform.log_slope(xp.add(rows.per_size, 0.0), *own, xp=xp)
        if rows.error_powers is None:
            return current
        held = self.transform.log_slope(rows.per_size, *rows.error_powers)
        return xp.where(_follows_powers(rows), current, held)

    def starting_values(self, rows: Rows) -> Array:
        """Return the best of some powers, for a regression with no field."""
        q = np.linalg.qr(rows.covariates)[0]
        trials = self.trial_powers()
        powers = trials.T[..., None]
        z = self.transform.forward(rows.plausible, *powers)
        misfit = np.log(((z - z @ q @ q.T) ** 2).sum(axis=1) + 1e-300) / 2
        log_jacobian = self.transform.log_slope(rows.plausible, *powers).mean(axis=1)
        return trials[np.argmin(misfit - log_jacobian)]

    def window(self, own: Array, start: Array) -> Window:
        width = self.window_width
        pairs = zip(own.tolist(), start.tolist(), strict=True)
        return tuple(first + width * round((power - first) / width) for power, first in pairs)

    def residuals(self, rows: Rows, window: Window) -> Residuals:
        return _PowerResiduals(self, rows, np.array(window))

    def draw(self, eta: Array, sizes: Array, own: Array, rng: np.random.Generator) -> Array:
        return sizes * self.transform.inverse(eta, *own)

    def quantity(self, target: str, sizes: Array, draws: Array) -> Quantity:
        if target != "response":
            return Quantity()
        return _BackTransformed(
            has_median=True, transform=self.transform, powers=draws.T[..., None], sizes=sizes
        )

    def score(
        self, laws: SiteLaws, rows: Scoring, own: Array, rng: np.random.Generator
    ) -> Pointwise:
        original = Quantity(lambda z: rows.sizes[:, None] * self.transform.inverse(z, *own))
        per_size = rows.y / rows.sizes
        changed = {"y": self.modelled(per_size, own), "original": original}
        if rows.zeros:
            cut = self.modelled(rows.zeros.limit / rows.sizes, own)
            changed["zeros"] = Zeros(cut, -1e100, rows.zeros.limit)
        found = super().score(laws, rows._replace(**changed), own, rng)  # type: ignore[arg-type]
        is_measured = True if rows.sides is None else rows.sides == 0
        log_slopes = self.transform.log_slope(per_size, *own) - np.log(rows.sizes)
        return found._replace(
            log_density=found.log_density + is_measured * log_slopes,
            mean=found.original_mean,
            replicates=original.value(found.replicates),
        )


def continued_ends(logs: Array) -> tuple[float, float]:
    """Return where the continuations begin, for these log(y/m)."""
    return float(logs.min() - math.log(3)), float(logs.max() + math.log(3))


class _PowerResiduals(Residuals):
    """g(y) - Xβ for the powers in one window, whose g(y) span only a few directions."""

    def __init__(self, response: Transformed, rows: Rows, centre: Array) -> None:
        self._transform = transform = response.transform
        self._inside, self._beyond = transform.split(rows.per_size)
        if np.abs(centre).max() * np.abs(self._inside).max() > 100:  # g would overflow.
            raise SingularError
        count = 25 if centre.size == 1 else 9
        offsets = response.window_width / 2 * np.polynomial.chebyshev.chebpts2(count)
        powers = centre + np.array(list(product(offsets, repeat=centre.size)))
        family = transform.forward(rows.per_size, *powers.T[..., None]).T
        family /= np.linalg.norm(family, axis=0)
        directions, sizes, _ = np.linalg.svd(family, full_matrices=False)
        super().__init__(rows.trend.dense(), directions[:, sizes > response.tolerance])
        self._projection = np.ascontiguousarray(self.basis.T * transform.mean / len(rows.y))
        self._jacobian_at_zero = response.log_jacobian(rows, 0 * centre)
        self._jacobian_slopes = response.slopes(rows, centre)[1]

    def modelled(self, values: Values) -> Array:
        found = self._transform.with_slopes(self._inside, self._beyond, values.response)
        return found @ self._projection

    def log_jacobian(self, values: Values, gradient: Values | None) -> float:
        if gradient is not None:
            gradient.response += self._jacobian_slopes
        return self._jacobian_at_zero + values.response.dot(self._jacobian_slopes)


@dataclass(frozen=True, kw_only=True)
class _BackTransformed(Quantity):
    """y, where each draw has its own powers. `powers` has a column of draws for each."""

    transform: PowerTransform
    powers: Array
    sizes: Array

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        return Quantity(self.value).moments(mixture)

    def value(self, eta: Array) -> Array:
        return self.sizes[:, None] * self.transform.inverse(eta, *self.powers[..., None])

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        return self.sizes * self.transform.inverse(eta, *self.powers[:, owners])

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        z = self.transform.forward(np.maximum(values / self.sizes, 1e-300), *self.powers)
        return np.where(values > 0, mixture.cdf(z).mean(axis=0), 0.0)

    def around_quantile(self, mixture: Mixture, level: float) -> tuple[Array, Array]:
        # The mixture's quantile lies among its components' own.
        each = np.log(np.maximum(self.value(mixture.invert(np.array([level])))[..., 0], 1e-300))
        margin = 0.01 + 0.1 * np.ptp(each, axis=0)
        return np.exp(each.min(axis=0) - margin), np.exp(each.max(axis=0) + margin)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        low, high = np.log(np.maximum(self.around_quantile(mixture, level), 1e-300))
        return np.exp(invert_cdf(lambda logs: self.cdf(mixture, np.exp(logs)), level, low, high))
