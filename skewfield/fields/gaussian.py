"""The Gaussian field."""

from typing import Any

import numpy as np

from skewfield.fields.base import IndependentField
from skewfield.fields.probit_conditional import ProbitLaws, probit_grid_points
from skewfield.fields.propagation import GaussianFactors
from skewfield.numerics.jit import Array
from skewfield.numerics.special import LOG_2PI
from skewfield.parameters import Values
from skewfield.solvers import Factorisation


def gaussian_log_density(
    factor: Factorisation, w: Array, gradient: Values | None
) -> tuple[float, Array]:
    """Return log N(w; 0, C) and its gradient in w."""
    value, w_grad = factor.gaussian_kernel(w, None if gradient is None else gradient.covariance)
    return value - len(factor.sites.points) * LOG_2PI / 2, w_grad


class GaussianField(IndependentField):
    """w ~ N(0, C). Any root of C serves, and the one-site law is kriging's."""

    name = "gaussian"
    description = "a Gaussian field, which is symmetric"
    has_light_tails = True
    max_vecchia_sites = 2_000_000
    traits = frozenset({"gaussian field", "skew-normal pair law"})

    def log_pdf(self, z: Array, law: Array) -> Array:
        return -(z * z + LOG_2PI) / 2

    def sum_log_pdf(self, z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
        return float(self.log_pdf(z, law).sum()), -z

    def draw_innovations(self, law: Array, shape: Any, rng: np.random.Generator) -> Array:
        return rng.standard_normal((2, *shape))[1]  # One seed gives the skew fields the same noise.

    def information(self, law: Array) -> float:
        return 1.0

    def form(self, law: Array) -> tuple[float, ...]:
        """Return `SkewNormalField.form`, for a shape of zero."""
        return 0.0, 1.0, 0.0, 0.0, 0.0, 0.0

    def standard_log_density(
        self, factor: Factorisation, w: Array, law: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        return gaussian_log_density(factor, w, gradient)

    def at_new_sites(
        self, factor: Factorisation, law: Array, w: Array, cross: Array, own: Array
    ) -> ProbitLaws:
        return ProbitLaws.normal(*factor.krige(w, cross, own))

    def left_out(self, factor: Factorisation, law: Array, w: Array) -> ProbitLaws:
        return ProbitLaws.normal(*factor.krige_left_out(w))

    def factors(self, factor: Factorisation, values: Values) -> GaussianFactors:
        return GaussianFactors(factor, values)

    def grid_points(self, laws: Array) -> int:
        return probit_grid_points(0.0)
