"""The transform g(y) = m((y/m)^p - 1)/p, with one power p (Box and Cox, 1964)."""

from typing import Any

import numpy as np

from skewfield.numerics.jit import Array, brief
from skewfield.parameters import Parameter, Prior
from skewfield.responses.transformed import (
    PowerTransform,
    Transformed,
    continued_ends,
    off_zero,
    relative_growth,
)


class Transform(PowerTransform):
    """Box-Cox's g, with its continuations."""

    def forward(self, y: Any, *powers: Any, xp: Any = np) -> Any:
        power = off_zero(powers[0], xp)
        inside, beyond = self.split(y, xp)
        return self.mean * (xp.expm1(power * inside) / power + xp.exp(power * inside) * beyond)

    def inverse(self, z: Any, *powers: Any, xp: Any = np) -> Any:
        z = z / self.mean
        power = off_zero(powers[0], xp)
        ends = (xp.expm1(power * end) / power for end in (self.lowest, self.highest))
        inside = xp.clip(z, *ends)
        beyond = (z - inside) / (1 + power * inside)
        return self.joined(xp.log1p(power * inside) / power, beyond, xp)

    def with_slopes(self, inside: Array, beyond: Array, powers: Array) -> Array:
        return _with_slope(inside, beyond, powers.item())

    def exposures(self, inside: Any, xp: Any = np) -> list[Any]:
        return [inside]


@brief
def _with_slope(inside: Array, beyond: Array, power: float) -> Array:
    found = np.empty((2, inside.size))
    for i in range(inside.size):
        x = power * inside[i]
        ratio, slope = relative_growth(x)
        tail = (1 + x * ratio) * beyond[i]
        found[0, i] = inside[i] * ratio + tail
        found[1, i] = inside[i] * (inside[i] * slope + tail)
    return found


class BoxCox(Transformed):
    """A response whose Box-Cox transform is the field."""

    parameters = (
        Parameter(
            "power",
            "the Box-Cox power: 1 changes nothing, 0.5 is a square root and 0 a logarithm",
            Prior("Normal", mu=0.3, sigma=1),
            is_profiled=True,
        ),
    )
    option = "boxcox"
    title = "Box-Cox"
    window_width = 1.5
    tolerance = 1e-8

    def transform_for(self, mean: float, logs: Array) -> PowerTransform:
        return Transform(mean, *continued_ends(logs))

    def trial_powers(self) -> Array:
        return np.linspace(-1.5, 1.5, 31)[:, None]
