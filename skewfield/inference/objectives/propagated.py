"""The likelihood of counts over any field, by expectation propagation."""

import numpy as np

from skewfield.latent.skew_propagation import propagate_with_field
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values


class PropagatedLikelihood:
    """Returns log p(y | θ) and its gradient, starting each time from the `sites` last found."""

    def __init__(self, model: Specification, tolerance: float = 1e-3) -> None:
        self._model = model
        self._solver = model.solver()
        self.tolerance = tolerance
        self.sites: Array | None = None

    def __call__(self, values: Values) -> tuple[float, Values]:
        """Return -inf where it does not settle."""
        model = self._model
        try:
            prior = model.field.factors(self._solver.at(values.covariance), values)
            found = propagate_with_field(
                model.family, model.data, prior, self.sites, self.tolerance
            )
            self.sites = found.sites
            return found.log_marginal, found.gradient(model.data, prior)
        except FloatingPointError:
            return -np.inf, values.zeros()
