"""Maps of counts at one value of the parameters, with the latent field integrated out."""

import warnings
from typing import Any

import numpy as np

from skewfield.errors import SkewfieldWarning
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.fields.site_laws import SiteLaws
from skewfield.latent import Mode, find_mode
from skewfield.latent.skew_propagation import propagate_with_field
from skewfield.numerics.jit import Array
from skewfield.results.predict.predictor import NewRows, Predictor
from skewfield.results.record import FitRecord


class GaussianPlugIn(Predictor):
    """Normal laws in closed form, from the Gaussian approximation to the field given the counts.

    That is Laplace's for the methods that rest on it, and otherwise expectation propagation's.
    """

    def __init__(self, fit: FitRecord, draws: int | None = None) -> None:
        super().__init__(fit, 1)
        model = self.model
        values = self.draws[0]
        prior = model.field.factors(self.factor(0), values)
        if fit.info["method"] in ("laplace", "aemg"):
            offset = model.data.design @ values.beta
            self._mode: Mode = find_mode(
                model.family, model.data, values.response, prior.cov, offset
            )
        else:
            self._mode = propagate_with_field(model.family, model.data, prior)

    def site_laws(self, draw: int, rows: NewRows, separations: Array) -> SiteLaws:
        """Return the laws of η, or of the field alone."""
        values = self.draws[0]
        cross, own = (values.sigma**2 * part for part in self.correlations(0, rows, separations))
        variance = own - (self._mode.curvature.explained(cross.T) ** 2).sum(axis=0)
        trend = 0.0 if rows.design is None else rows.design @ values.beta
        return ProbitLaws.normal(trend + cross @ self._mode.dual, np.maximum(variance, 0))


class SkewPlugIn(Predictor):
    """The draws' laws, moved so that their kriging means have the mean and sd that EP gives.

    The draws then supply only the shape, whose Monte Carlo error hardly shows.
    """

    def __init__(self, fit: FitRecord, draws: int | None = None) -> None:
        super().__init__(fit, draws)
        model = self.model
        values = self.draws[0]
        found = propagate_with_field(
            model.family, model.data, model.field.factors(self.factor(0), values)
        )
        self._mean = found.field / values.sigma
        self._cov = found.curvature.posterior_cov() / values.sigma**2
        self._drawn = np.array([fit.standardised_field(draw) for draw in self._chosen])

    def separations(self, rows: NewRows) -> Any:
        """Return the separations, and each draw's shift at each row."""
        separations = super().separations(rows)
        weights = self.correlations(0, rows, separations)[0] @ self.factor(0).precision
        kriged = self._drawn @ weights.T
        sd = np.sqrt(np.maximum((weights @ self._cov * weights).sum(axis=1), 0))
        scores = (kriged - kriged.mean(axis=0)) / np.maximum(kriged.std(axis=0), 1e-300)
        return separations, weights @ self._mean + sd * scores - kriged

    def field_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return one draw's laws of w."""
        laws = super().field_laws(draw, rows, separations[0])
        return self.model.field.moved(laws, self.draws.law[0], separations[1][draw])


def plug_in_predictor(fit: FitRecord, draws: int | None) -> Predictor:
    """Return the predictor for a likelihood fit to counts; the plain one if EP cannot serve."""
    try:
        if fit.model.field.is_gaussian:
            return GaussianPlugIn(fit)
        if draws is None or draws >= 10:
            return SkewPlugIn(fit, draws)
    except (FloatingPointError, NotImplementedError):
        message = "The latent field could not be integrated out, so its draws are averaged."
        warnings.warn(message, SkewfieldWarning, stacklevel=5)
    return Predictor(fit, draws)
