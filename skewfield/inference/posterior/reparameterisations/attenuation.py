"""Letting the whole linear predictor grow with the field, where the data are binary.

A binary value shows little more than the predictor's sign. So the variance that the data cannot
resolve acts as more noise on the link's scale, and as it grows, the coefficients and the field's
modes all grow with it. Samplers move them divided by that gain; the Jacobian is exact.
"""

import math

from skewfield.fields import GaussianMatch
from skewfield.inference.posterior.reparameterisations.field_modes import FieldModes
from skewfield.inference.posterior.reparameterisations.intercept import NonCentredIntercept
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

# The variance of the normal that is closest to the logistic (Zeger, Liang and Albert, 1988).
_LINK_VARIANCE = (15 * math.pi / 16) ** 2 / 3


class LogisticAttenuation:
    """The gain, √(1 + unresolved variance / the link's), as a function of σ and the covariance."""

    def __init__(self, modes: FieldModes, reference: Values) -> None:
        self._modes = modes
        self._weights = modes.unresolved(reference) / _LINK_VARIANCE

    def __call__(self, sigma: float, variances: Array) -> tuple[float, float, Array]:
        """Return the gain at the modes' variances, and its slopes in σ and in the covariance."""
        shares = variances.dot(self._weights)
        gain = math.sqrt(1 + sigma**2 * shares.item(0))
        return gain, sigma * shares.item(0) / gain, sigma**2 / (2 * gain) * shares[1:]

    def at(self, values: Values) -> tuple[float, float, Array]:
        """Return the same from θ."""
        return self(values.sigma, self._modes.variances(values.covariance))


class AttenuatedIntercept:
    """Stretches the intercept on the scale without the gain, then multiplies every coefficient."""

    def __init__(self, stretch: NonCentredIntercept, attenuation: LogisticAttenuation) -> None:
        self._stretch = stretch
        self._saturation = attenuation

    def apply(self, values: Values, match: GaussianMatch) -> tuple[float, tuple]:
        """Put the coefficients in place; return the log Jacobian, and `pull_back`'s input."""
        gains = self._saturation.at(values)
        inner = values.copy()
        inner.sigma /= gains[0]
        log_stretch, share = self._stretch.apply(inner, match)
        values.beta[:] = gains[0] * inner.beta
        return log_stretch + inner.beta.size * math.log(gains[0]), (gains, inner, share)

    def pull_back(
        self, values: Values, match: GaussianMatch, state: tuple, gradient: Values
    ) -> None:
        """Turn a gradient in the coefficients into one in their stand-ins, with the Jacobian's."""
        (gain, by_sigma, by_covariance), inner, share = state
        gain_grad = gradient.beta.dot(inner.beta) + inner.beta.size / gain
        sigma_grad = gradient.sigma
        gradient.beta *= gain
        gradient.sigma = 0.0
        self._stretch.pull_back(inner, match, share, gradient)
        gain_grad -= gradient.sigma * inner.sigma / gain
        gradient.sigma = sigma_grad + gradient.sigma / gain + gain_grad * by_sigma
        gradient.covariance += gain_grad * by_covariance
