"""The fields' innovations in plain PyTensor, with only operations that every backend has."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from skewfield.distributions.innovations import PyMCField
from skewfield.errors import InputError
from skewfield.fields import Field
from skewfield.numerics.special import HALF_NORMAL_MEAN, LOG_2PI

_FAR_TAIL = -20.0
_BESSEL_NODES = np.linspace(0, 1, 41)


def symbolic_log_pdf(field: Field, z: Any, law: Any) -> Any:
    """Return the log density of each innovation, given the vector of a field's parameters."""
    if isinstance(field, PyMCField):
        return field.symbolic_log_pdf(z, law)
    require_a_symbolic_density(field)
    return _DENSITIES[field.name](z, law)


def require_a_symbolic_density(field: Field) -> None:
    """Refuse a field that has no independent innovations, or none that PyTensor can compute."""
    if not (field.is_gaussian or isinstance(field, PyMCField) or field.name in _DENSITIES):
        raise InputError(
            f"The {field.name} field cannot lie on a lattice in PyMC. Use gaussian, fcsn, "
            "stationary_csn or nig, or give a PyMC distribution as innovations."
        )


def _log_normal_cdf(x: Any) -> Any:
    """PyMC's own needs erfcx, which JAX lacks."""
    near = pt.maximum(x, _FAR_TAIL)
    far = pt.minimum(x, _FAR_TAIL)
    series = pt.log1p(-(1 - (3 - 15 / far**2) / far**2) / far**2)
    in_the_tail = series - (far**2 + LOG_2PI) / 2 - pt.log(-far)
    return pt.where(x > _FAR_TAIL, pt.log(pt.erfc(-near / math.sqrt(2)) / 2), in_the_tail)


def _skew_normal(u: Any, shape: Any) -> Any:
    return math.log(2) - (u**2 + LOG_2PI) / 2 + _log_normal_cdf(shape * u)


def _flexible(z: Any, law: Any) -> Any:
    shift = HALF_NORMAL_MEAN * law[0] / pt.sqrt(1 + law[0] ** 2)
    gain = pt.sqrt(1 - shift**2)
    return pt.log(gain) + _skew_normal(gain * z + shift, law[0])


def _stationary(z: Any, law: Any) -> Any:
    return _skew_normal(z, law[0] / pt.sqrt(1 - law[0] ** 2))


def _normal_inverse_gaussian(z: Any, law: Any) -> Any:
    """Follow `fields.nig`, with exp(A) K₁(A) as the integral of exp(A - A cosh t) cosh t."""
    skew, tail = law[0], law[1]
    u = pt.sqrt(tail) * z
    q = pt.sqrt(1 + 2 * skew * u + u**2)
    a = q / (tail * (1 - skew**2))
    end = 2 * pt.arcsinh(pt.sqrt(16 / a))
    t = end[..., None] * _BESSEL_NODES
    heights = pt.exp(-2 * a[..., None] * pt.sinh(t / 2) ** 2) * pt.cosh(t)
    bessel = (heights.sum(axis=-1) - 0.5) * end * _BESSEL_NODES[1]
    log_g = pt.log(bessel) + pt.log(2 * a / math.pi) / 2
    return log_g - z**2 / (1 + skew * u + q) - 1.5 * pt.log(q) - LOG_2PI / 2


_DENSITIES = {"fcsn": _flexible, "stationary_csn": _stationary, "nig": _normal_inverse_gaussian}
