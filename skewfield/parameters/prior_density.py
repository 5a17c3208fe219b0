"""Log prior densities, up to their constants, for compiled code."""

import math

from skewfield.numerics.jit import compiled

FLAT, NORMAL, STUDENT, LAPLACE, LOG_NORMAL, GAMMA, INVERSE_GAMMA, WEIBULL, BETA, TANH = range(10)
EXP_RAYLEIGH = 10


@compiled
def log_prior(code: float, a: float, b: float, c: float, x: float) -> tuple[float, float]:
    """Return the log density at x of the family `code` with parameters a, b, c, and its slope."""
    if code == NORMAL:
        return -(((x - a) / b) ** 2) / 2, (a - x) / b**2
    if code == STUDENT:
        z = (x - a) / b
        return -(c + 1) / 2 * math.log1p(z * z / c), -(c + 1) * z / (b * (c + z * z))
    if code == LAPLACE:
        return -abs(x - a) / b, math.copysign(1 / b, a - x)
    if code == FLAT:
        return 0.0, 0.0
    if code == TANH:
        z = (math.atanh(x) - a) / b
        room = (1 - x) * (1 + x)
        return -z * z / 2 - math.log(room), (2 * x - z / b) / room
    log_x = math.log(x)
    if code == EXP_RAYLEIGH:
        return math.log(-log_x) - (log_x / a) ** 2 / 2 - log_x, (1 / log_x - log_x / a**2 - 1) / x
    if code == LOG_NORMAL:
        return -(((log_x - a) / b) ** 2) / 2 - log_x, ((a - log_x) / b**2 - 1) / x
    if code == GAMMA:
        return (a - 1) * log_x - b * x, (a - 1) / x - b
    if code == INVERSE_GAMMA:
        return -(a + 1) * log_x - b / x, (b / x - a - 1) / x
    if code == WEIBULL:
        return (a - 1) * log_x - (x / b) ** a, (a - 1 - a * (x / b) ** a) / x
    return (a - 1) * log_x + (b - 1) * math.log1p(-x), (a - 1) / x - (b - 1) / (1 - x)
