"""A fit's whitened residuals, which are independent with a known law if the model is right."""

from typing import NamedTuple

import numpy as np

from skewfield.errors import InputError
from skewfield.fields import IndependentField
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.posterior import posterior_of
from skewfield.results.record import FitRecord
from skewfield.solvers import Factorisation


class WhitenedResiduals(NamedTuple):
    """C^(-1/2) w, and the field and parameters that give its law."""

    z: Array
    field: IndependentField
    law: Array

    def quantiles(self, levels: Array) -> Array:
        """Return the law's quantiles."""
        line, cdf = self.field.cdf_table(self.law)
        return np.interp(levels, cdf, line)

    def cdf(self) -> Array:
        """Return the law's CDF at each residual."""
        return np.interp(self.z, *self.field.cdf_table(self.law))


def has_residuals(fit: FitRecord) -> bool:
    """Say whether a fit's whitened field is known and independent from site to site."""
    return isinstance(fit.model.field, IndependentField) and posterior_of(fit).has_field_draws


def central_draw(fit: FitRecord) -> tuple[Values, Array]:
    """Return the median parameters and w there, or for a latent field one draw of both."""
    if fit.latent is not None:
        return fit.draws[-1], fit.standardised_field(-1)
    values = fit.model.parameters.values(np.median(fit.draws.vector, axis=0))
    # Coefficients can be so correlated that their separate medians lie off the posterior.
    values.beta[:] = fit.draws.beta.mean(axis=0)
    return values, fit.model.standardised_field(values, None)


def whitened_residuals(fit: FitRecord, factor: Factorisation | None = None) -> WhitenedResiduals:
    """Return the residuals at `central_draw`, whose correlation matrix may be at hand."""
    if not (isinstance(field := fit.model.field, IndependentField) and has_residuals(fit)):
        raise InputError(
            "A csn field, a pairwise fit, or one with no field, several or known errors has no "
            "independent residuals. Plot its PIT."
        )
    values, w = central_draw(fit)
    factor = factor or fit.model.solver().at(values.covariance, with_gradient=False)
    return WhitenedResiduals(factor.innovations(w, field.is_gaussian), field, values.law)
