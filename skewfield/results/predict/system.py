"""Predictions from the latent Gaussian system itself, for large fits and those of several parts.

At each of a few values of the hyperparameters, the fields, the groups' effects and the coefficients
with normal priors are integrated out. So little is left to average over.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from skewfield.errors import whole_number
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.latent import Approximation, laplace, propagate
from skewfield.latent.blocks import NewSites
from skewfield.latent.forecasts import Forecaster
from skewfield.models.latent_system import coefficient_term, latent_system
from skewfield.numerics.jit import Array
from skewfield.results.predict.predictor import NewRows, Predictor
from skewfield.results.record import FitRecord
from skewfield.results.thinning import representative, sigma_points
from skewfield.runtime import progress_bar, single_threaded_blas, thread_map

_FEW_VALUES = 400
_USUAL_DRAWS = 64
_VALUES_AT_ONCE = 1e7
_FIELD_DRAWS = 2000
"""How many draws, over all the hyperparameters' values, give a large sparse system's variances."""


class _Point(NamedTuple):
    """What is kept from one value of the hyperparameters."""

    forecaster: Forecaster
    left_out: tuple[Array, Array]
    restart: Array


class SystemPosterior:
    """A fit's latent system at some values of its hyperparameters, which `draws` holds."""

    def __init__(self, fit: FitRecord, count: int | None) -> None:
        model = fit.model
        self._approximate = laplace if fit.info["approximation"] == "laplace" else propagate
        draws = fit.draws.copy()
        draws.beta[:, model.groups.span] = 0.0
        first_terms = []
        if fit.kind in ("mcmc", "approximate"):
            term, means = coefficient_term(model)
            draws.vector[:, term.positions] = list(means.values())
            first_terms = [term] if means else []
        self.system = latent_system(model, first_terms)
        self._tolerance = 1e-5 if self.system.stack.size <= _FEW_VALUES else 1e-2
        varying = int(np.count_nonzero(np.ptp(draws.vector, axis=0)))
        fewest = max(12, varying + 4)
        if (
            varying
            and count is None
            and self.system.stack.size > _FEW_VALUES
            and len(draws) > fewest
        ):
            bounds = model.parameters.lower, model.parameters.upper
            self.draws = draws.like(sigma_points(draws.vector, *bounds, fewest))
        else:
            self.draws = draws[
                representative(draws.vector, (count or _USUAL_DRAWS) if varying else 1)
            ]

    def approximation(self, draw: int, start: Array | None) -> Approximation:
        """Return the latent vector's law under one of `draws`."""
        with np.errstate(all="ignore"):
            return self._approximate(
                self.system.at(self.draws[draw], False), start, self._tolerance
            )

    @cached_property
    def points(self) -> list[_Point]:
        """What is kept of each of those laws. They all start from the first."""

        def point(draw: int, start: Array | None) -> _Point:
            found = self.approximation(draw, start)
            count = max(128, min(_FIELD_DRAWS // len(self.draws), int(4e7 // found.mean.size)))
            rng = np.random.default_rng(draw)
            forecaster = found.factorisation.forecaster(found.state, count, rng)
            return _Point(forecaster, found.left_out(), found.restart)

        with single_threaded_blas():
            first = point(0, None)
            rest = thread_map(lambda draw: point(draw, first.restart), range(1, len(self.draws)))
        return [first, *rest]


_KEPT = WeakKeyDictionary[FitRecord, SystemPosterior]()


class SystemPredictor(Predictor):
    """Normal laws for η, in closed form."""

    def __init__(
        self, fit: FitRecord, draws: int | None = None, stand_ins: Array | None = None
    ) -> None:
        self.fit = fit
        self.model = fit.model
        if draws is not None:
            self.posterior = SystemPosterior(fit, whole_number(draws, "draws"))
        else:
            self.posterior = _KEPT.get(fit) or _KEPT.setdefault(fit, SystemPosterior(fit, None))
        self.draws = self.posterior.draws
        self.terms = self.posterior.system.blocks
        self.grid_points = fit.model.field.grid_points(self.draws.law)

    def chunk_size(self) -> int:
        """Return how many rows to hold at once."""
        _ = self.posterior.points  # Made once, before any thread asks.
        return 512

    def separations(self, rows: NewRows) -> Any:
        """Return what each term needs of the rows."""
        return [term.locate(_sites_of(rows)) for term in self.terms]

    def site_laws(self, draw: int, rows: NewRows, separations: Any) -> ProbitLaws:
        """Return one draw's laws of η, or of one field."""
        values = self.draws[draw]
        mean, variance = self.posterior.points[draw].forecaster(self.terms, values, separations)
        if rows.design is not None:
            mean = mean + rows.design @ values.beta
            variance = variance + self.noise(draw, rows, mean)
        if rows.new_levels is not None:
            variance = variance + rows.new_levels.sd(values.groups) ** 2
        return ProbitLaws.normal(mean, variance)

    def noise(self, draw: int, rows: NewRows, eta: Array) -> Array:
        """Return the variance that a continuous response's rows add to the system's η."""
        model = self.model
        values = self.draws[draw]
        if model.response.has_latent_field:
            return np.zeros(len(eta))
        nugget = values.sigma**2 * model.covariance.nugget(values.covariance)
        return nugget + model.modelled_errors(rows.frame, eta, values) ** 2

    def left_out_laws(self, draw: int) -> ProbitLaws:
        """Return the law of each fitted row's η, given the other rows."""
        return ProbitLaws.normal(*self.posterior.points[draw].left_out)


def _sites_of(rows: NewRows) -> NewSites:
    return NewSites(rows.points, rows.design, rows.multipliers)


class SystemDraws:
    """Joint draws of η: of the latent vector, and then of each field at the new sites."""

    def __init__(self, fit: FitRecord, rows: NewRows, count: int) -> None:
        self.predictor = SystemPredictor(fit)
        self._rows = rows
        self._count = count
        reference = self.predictor.draws[0]
        self._simulators = [
            term.simulator(_sites_of(rows), reference) for term in self.predictor.terms
        ]

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        """Yield which of the predictor's draws, and some rows of η under it."""
        posterior = self.predictor.posterior
        most = max(1, int(_VALUES_AT_ONCE // len(self._rows.points)))
        shares = np.bincount(np.arange(self._count) % len(posterior.draws))
        with progress_bar("Drawing", self._count, progress) as advance:
            for draw, share in enumerate(shares.tolist()):
                found = posterior.approximation(draw, posterior.points[draw].restart)
                for start in range(0, share, most):
                    eta = self._draw(draw, found, min(most, share - start), rng)
                    yield draw, eta
                    advance(len(eta))

    def _draw(self, draw: int, found: Approximation, count: int, rng: np.random.Generator) -> Array:
        rows = self._rows
        values = found.values
        latent = found.mean[:, None] + found.factorisation.draw(count, rng)
        parts = zip(self._simulators, found.system.stack.spans, strict=True)
        eta = np.sum([each(values, latent[span], rng) for each, span in parts if each], axis=0).T
        if rows.design is not None:
            eta = eta + rows.design @ values.beta
            noise = self.predictor.noise(draw, rows, eta.mean(axis=0))
            eta += np.sqrt(noise) * rng.standard_normal(eta.shape) if noise.any() else 0.0
        if rows.new_levels is not None:
            eta += rows.new_levels.draw(values.groups, count, rng)
        return eta
