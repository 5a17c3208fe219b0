"""A positive response whose Box-Cox transform is the field (Box and Cox, 1964).

With m the geometric mean of the training responses and p the power, g(y) = m((y/m)^p - 1)/p.
That is not onto the real line. So beyond a third of the least response it goes on as a logarithm,
and beyond three times the greatest as a straight line, with matching slopes. Every prediction is
then positive and has a mean, and the likelihood is still plain Box-Cox's.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import elementwise

from skewfield.errors import InputError, name_rows
from skewfield.fields.site_laws import SiteLaws
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.mixture import Mixture
from skewfield.parameters import Parameter, Prior, Values
from skewfield.responses.base import Pointwise, Scoring
from skewfield.responses.continuous import Continuous, Residuals
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows
from skewfield.responses.zeros import Zeros
from skewfield.solvers import SingularError

_WINDOW = 1.5
_TOLERANCE = 1e-8


class Transform(NamedTuple):
    """g for any power. `xp` is NumPy, or PyTensor's tensor module."""

    mean: float
    lowest: float
    highest: float
    """Where plain Box-Cox ends, as log(y/m)."""

    def forward(self, y: Any, power: Any, xp: Any = np) -> Any:
        """Return g(y)."""
        log = xp.log(y / self.mean)
        power = _off_zero(power, xp)
        inside = xp.clip(log, self.lowest, self.highest)
        beyond = xp.minimum(log - inside, 0) + xp.expm1(xp.maximum(log - inside, 0))
        return self.mean * (xp.expm1(power * inside) / power + xp.exp(power * inside) * beyond)

    def split(self, y: Array) -> tuple[Array, Array]:
        """Return log(y/m) within plain Box-Cox's ends, and how far the continuations go on."""
        logs = np.log(y / self.mean)
        inside = np.clip(logs, self.lowest, self.highest)
        return inside, np.minimum(logs - inside, 0) + np.expm1(np.maximum(logs - inside, 0))

    def inverse(self, z: Any, power: Any, xp: Any = np) -> Any:
        """Return y."""
        z = z / self.mean
        power = _off_zero(power, xp)
        inside = xp.clip(z, *(xp.expm1(power * end) / power for end in self[1:]))
        slope = 1 + power * inside
        beyond = (z - inside) / slope
        log = xp.log1p(power * inside) / power + xp.minimum(beyond, 0)
        return self.mean * xp.exp(log) * (1 + xp.maximum(beyond, 0))

    def log_slope(self, y: Any, power: Any, xp: Any = np) -> Any:
        """Return log g'(y)."""
        log = xp.log(y / self.mean)
        return power * xp.clip(log, self.lowest, self.highest) - xp.minimum(log, self.highest)


def _off_zero(power: Any, xp: Any) -> Any:
    """Return a power that can be divided by; so near zero, g is the logarithm to rounding."""
    return xp.where(xp.abs(power) < 1e-30, 1e-30, power)


class BoxCox(Continuous):
    """g(y) = η. It learns its `Transform` from the first rows that it is given."""

    parameters = (
        Parameter(
            "power",
            "the Box-Cox power: 1 changes nothing, 0.5 is a square root and 0 a logarithm",
            lambda scales: Prior("Normal", mu=0.3, sigma=1),
            is_profiled=True,
        ),
    )
    is_estimated_transform = True
    transform: Transform

    def learn(self, rows: Rows) -> None:
        if not hasattr(self, "transform"):
            logs = np.log(rows.per_size) - (centre := np.log(rows.per_size).mean())
            ends = logs.min() - math.log(3), logs.max() + math.log(3)
            self.transform = Transform(math.exp(centre), *map(float, ends))

    def describe(self, column: str) -> str:
        return f"A Box-Cox transform of {column}, whose power is a parameter,"

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        if (bad := y <= 0).any():
            raise InputError(
                f"transform='boxcox' needs a positive response, and it is zero or negative in "
                f"{name_rows(labels[bad])}. For exact zeros, add zeros=True. Otherwise leave "
                "the transform out (field='nig' allows for long tails too), or add a constant."
            )

    def modelled(self, y: Array, own: Array) -> Array:
        return self.transform.forward(y, own.item())

    def log_jacobian(self, rows: Rows, own: Array) -> float:
        return _log_jacobian(self.transform, rows, own.item())

    def slopes(self, rows: Rows, own: Array) -> tuple[Array, Array]:
        inside, beyond = self.transform.split(rows.per_size)
        slope = self.transform.mean * _transformed(inside, beyond, own.item())[1:]
        return slope, np.delete(inside, rows.hidden).sum(keepdims=True)

    def starting_values(self, rows: Rows) -> Array:
        """Return the best of some powers, for a regression with no field."""
        q = np.linalg.qr(rows.terms)[0]
        powers = np.linspace(-1.5, 1.5, 31)[:, None]
        z = self.transform.forward(rows.per_size, powers)
        misfit = np.log(((z - z @ q @ q.T) ** 2).sum(axis=1) + 1e-300) / 2
        return powers[
            np.argmin(misfit - self.transform.log_slope(rows.per_size, powers).mean(axis=1))
        ]

    def window(self, own: Array, start: Array) -> float:
        return start.item() + _WINDOW * round((own.item() - start.item()) / _WINDOW)

    def residuals(self, rows: Rows, window: float) -> Residuals:
        return _PowerResiduals(self.transform, rows, window)

    def draw(self, eta: Array, sizes: Array, own: Array, rng: np.random.Generator) -> Array:
        return sizes * self.transform.inverse(eta, own.item())

    def quantity(self, target: str, sizes: Array, draws: Array) -> Quantity:
        if target != "response":
            return Quantity()
        return _BackTransformed(
            has_median=True, transform=self.transform, powers=draws, sizes=sizes
        )

    def score(
        self, laws: SiteLaws, rows: Scoring, own: Array, rng: np.random.Generator
    ) -> Pointwise:
        original = Quantity(lambda z: rows.sizes[:, None] * self.transform.inverse(z, own.item()))
        per_size = rows.y / rows.sizes
        changed = {"y": self.modelled(per_size, own), "original": original}
        if rows.zeros:
            cut = self.modelled(rows.zeros.limit / rows.sizes, own)
            changed["zeros"] = Zeros(cut, -1e100, rows.zeros.limit)
        found = super().score(laws, rows._replace(**changed), own, rng)  # type: ignore[arg-type]
        is_measured = True if rows.sides is None else rows.sides == 0
        log_slopes = self.transform.log_slope(per_size, own.item()) - np.log(rows.sizes)
        return found._replace(
            log_density=found.log_density + is_measured * log_slopes,
            mean=found.original_mean,
            replicates=original.value(found.replicates),
        )


def _log_jacobian(transform: Transform, rows: Rows, power: float) -> float:
    log_slopes = transform.log_slope(rows.per_size, power) - np.log(rows.sizes)
    return float(np.delete(log_slopes, rows.hidden).sum())


@brief
def _transformed(inside: Array, beyond: Array, power: float) -> Array:
    """Return g(y)/m and its slope in the power."""
    found = np.empty((2, inside.size))
    for i in range(inside.size):
        x = power * inside[i]
        if abs(x) < 1e-3:  # expm1(x)/x and its slope, where the slope would cancel.
            ratio = 1 + x / 2 + x * x / 6 + x**3 / 24
            slope = 0.5 + x / 3 + x * x / 8
        else:
            ratio = math.expm1(x) / x
            slope = (1 + (x - 1) * ratio) / x
        tail = (1 + x * ratio) * beyond[i]
        found[0, i] = inside[i] * ratio + tail
        found[1, i] = inside[i] * (inside[i] * slope + tail)
    return found


class _PowerResiduals(Residuals):
    """g(y) - Xβ for the powers in one window, whose g(y) span only a few directions."""

    def __init__(self, transform: Transform, rows: Rows, centre: float) -> None:
        self._inside, self._beyond = transform.split(rows.per_size)
        if abs(centre) * np.abs(self._inside).max() > 100:  # The transform would overflow.
            raise SingularError
        powers = centre + _WINDOW / 2 * np.polynomial.chebyshev.chebpts2(25)
        family = transform.forward(rows.per_size[:, None], powers)
        directions, sizes, _ = np.linalg.svd(
            family / np.linalg.norm(family, axis=0), full_matrices=False
        )
        super().__init__(rows.design, directions[:, sizes > _TOLERANCE])
        self._projection = np.ascontiguousarray(self.basis.T * transform.mean / len(rows.y))
        self._log_jacobian = (
            _log_jacobian(transform, rows, 0.0),
            float(np.delete(self._inside, rows.hidden).sum()),
        )

    def modelled(self, values: Values) -> Array:
        return _transformed(self._inside, self._beyond, values.response.item()) @ self._projection

    def log_jacobian(self, values: Values, gradient: Values | None) -> float:
        if gradient is not None:
            gradient.response[0] += self._log_jacobian[1]
        return self._log_jacobian[0] + values.response.item() * self._log_jacobian[1]


@dataclass(frozen=True, kw_only=True)
class _BackTransformed(Quantity):
    """y, where each draw has its own power. `powers` is a column."""

    transform: Transform
    powers: Array
    sizes: Array

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        return Quantity(self.value).moments(mixture)

    def value(self, eta: Array) -> Array:
        return self.sizes[:, None] * self.transform.inverse(eta, self.powers[..., None])

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        return self.sizes * self.transform.inverse(eta, self.powers[owners])

    def exceedance(self, mixture: Mixture, threshold: float) -> Array:
        if threshold <= 0:
            return np.ones(mixture.mean.shape[1])
        return 1 - mixture.cdf(self.transform.forward(threshold / self.sizes, self.powers)).mean(
            axis=0
        )

    def quantile(self, mixture: Mixture, level: float) -> Array:
        # The mixture's quantile lies among its components' own.
        each = np.log(np.maximum(self.value(mixture.invert(np.array([level])))[..., 0], 1e-300))
        logs = each.mean(axis=0)
        margin = 0.01 + 0.1 * np.ptp(each, axis=0)

        def miss(log: Array, sites: Array) -> Array:
            logs[sites] = log
            z = self.transform.forward(np.exp(logs.clip(-695)) / self.sizes, self.powers)
            return mixture.cdf(z).mean(axis=0)[sites] - level

        ends = (each.min(axis=0) - margin, each.max(axis=0) + margin)
        sites = np.arange(len(logs))
        return np.exp(
            elementwise.find_root(miss, ends, args=(sites,), tolerances={"xatol": 1e-9}).x
        )
