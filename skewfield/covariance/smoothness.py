"""A Matérn kernel whose smoothness is estimated."""

from functools import lru_cache

import numpy as np

from skewfield.covariance.kernels import Kernel, Matern
from skewfield.numerics.jit import Array, compiled
from skewfield.parameters import Parameter, Prior

_FIRST = -12.0
_STEP = 1 / 64
_NODES = 1100
_SMOOTHEST = 100.0


SMOOTHNESS = Parameter(
    "nu",
    "how smooth the field is: 0.5 is rough, as the exponential kernel is, and 2.5 very smooth",
    Prior("LogNormal", mu=0, sigma=0.7),
    lower=0,
    start=0.8,
    is_profiled=True,
)


@compiled
def _read_matern(log_h: Array, values: Array, slopes: Array) -> Array:
    """Interpolate cubically in log h. The slopes are in log(phi), and under the table it is NaN."""
    found = np.zeros((2, log_h.size))
    for i in range(log_h.size):
        position = (log_h[i] - _FIRST) / _STEP
        if not position >= 0:
            found[0, i] = np.nan if position > -np.inf else 1.0
        elif position < _NODES - 1:
            k = int(position)
            t = position - k
            rise = values[k + 1] - values[k]
            left = -slopes[k] * _STEP
            right = -slopes[k + 1] * _STEP
            square = 3 * rise - 2 * left - right
            cube = left + right - 2 * rise
            found[0, i] = values[k] + t * (left + t * (square + t * cube))
            found[1, i] = -(left + t * (2 * square + 3 * t * cube)) / _STEP
    return found


class _TabulatedMatern(Kernel):
    """A Matérn kernel to 1e-9, with Bessel functions at the table's nodes alone."""

    def __init__(self, nu: float) -> None:
        self._exact = Matern(nu)
        self._table = self._exact.with_slope(np.exp(_FIRST + _STEP * np.arange(_NODES)))

    def correlation(self, h: Array) -> Array:
        return self.with_slope(h)[0]

    of_scaled = correlation

    def with_slope(self, h: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            found = _read_matern(np.log(flat := np.ravel(h)), *self._table)
        if (tiny := np.isnan(found[0])).any():
            found[:, tiny] = self._exact.with_slope(flat[tiny])
        return found[0].reshape(np.shape(h)), found[1].reshape(np.shape(h))


@lru_cache(maxsize=64)
def matern_at(nu: float, is_long: bool) -> Kernel:
    """Return the kernel for an estimated smoothness, tabulated if it is for a long array."""
    # Past that smoothness the kernel hardly changes, and takes ever longer to compute.
    return (_TabulatedMatern if is_long else Matern)(min(nu, _SMOOTHEST))
