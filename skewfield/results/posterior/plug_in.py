"""Maps of counts at one value of the parameters, with the latent field integrated out."""

import warnings
from typing import Any

import numpy as np

from skewfield.errors import SkewfieldWarning
from skewfield.fields.site_laws import SiteLaws
from skewfield.latent.skew_propagation import propagate_with_field
from skewfield.numerics.jit import Array
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.draws import DrawnPosterior
from skewfield.results.posterior.predictor import FieldPredictor, Predictor
from skewfield.results.posterior.system import SystemPosterior
from skewfield.results.record import FitRecord


class PlugInPosterior(DrawnPosterior):
    """Its draws serve everything but each new row's own law, which needs no averaging."""

    def __init__(self, fit: FitRecord) -> None:
        super().__init__(fit)
        self._system = SystemPosterior(fit)

    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        try:
            if self.fit.model.field.is_gaussian:
                return self._system.predictor(rows)
            if draws is None or draws >= 10:
                return SkewPlugIn(self.fit, draws)
        except (FloatingPointError, NotImplementedError):
            message = "The latent field could not be integrated out, so its draws are averaged."
            warnings.warn(message, SkewfieldWarning, stacklevel=5)
        return FieldPredictor(self.fit, draws)


class SkewPlugIn(FieldPredictor):
    """The draws' laws, moved so that their kriging means have the mean and sd that EP gives.

    The draws then supply only the shape, whose Monte Carlo error hardly shows.
    """

    def __init__(self, fit: FitRecord, draws: int | None = None) -> None:
        super().__init__(fit, draws)
        model = self.model
        values = self.draws[0]
        propagated = propagate_with_field(
            model.family, model.data, model.field.factors(self.factor(0), values)
        )
        self._mean = propagated.field / values.sigma
        self._cov = propagated.curvature.posterior_cov() / values.sigma**2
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
