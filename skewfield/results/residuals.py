"""A fit's whitened residuals, which are independent with a known law if the model is right."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from skewfield.errors import InputError
from skewfield.fields import IndependentField
from skewfield.numerics.jit import Array
from skewfield.results.record import FitRecord


class WhitenedResiduals(NamedTuple):
    """C^(-1/2) w, and the field and parameters that give its law."""

    z: Array
    field: IndependentField
    law: Array

    def quantiles(self, levels: Array) -> Array:
        """Return the law's quantiles, by numerical integration."""
        centre, width = self.field.peak(self.law)
        line = centre + width * np.sinh(np.linspace(-9, 9, 8001))
        cdf = cumulative_trapezoid(np.exp(self.field.log_pdf(line, self.law)), line, initial=0)
        return np.interp(levels, cdf / cdf[-1], line)


def has_residuals(fit: FitRecord) -> bool:
    """Say whether a fit's whitened field is known and independent from site to site."""
    return isinstance(fit.model.field, IndependentField) and not fit.is_pairwise


def whitened_residuals(fit: FitRecord) -> WhitenedResiduals:
    """Return the residuals at the median parameters, or for a latent field at one draw."""
    if not isinstance(field := (model := fit.model).field, IndependentField) or fit.is_pairwise:
        raise InputError("A csn field or pairwise fit has no independent residuals. Plot its PIT.")
    values, w = fit.draws[-1], fit.standardised_field(-1)
    if fit.latent is None:
        values = model.parameters.values(np.median(fit.draws.vector, axis=0))
        w = model.standardised_field(values, None)
    factor = model.solver().at(values.covariance, with_gradient=False)
    return WhitenedResiduals(factor.whiten(w), field, values.law)
