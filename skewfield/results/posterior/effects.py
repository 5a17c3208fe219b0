"""One term's effects by themselves, from the draws that a fit holds of them."""

from collections.abc import Iterator

import numpy as np

from skewfield.errors import whole_number
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.coefficients import coefficient_draws
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.record import FitRecord
from skewfield.results.thinning import evenly

_USUAL_DRAWS = 200
_KEPT_SPREAD = 0.9


def wants_effects_alone(rows: NewRows) -> bool:
    """Say whether some rows ask for a term of effects by itself."""
    return rows.design is None and rows.by_term.keys() <= rows.terms.spans.keys()


def _draws_for(fit: FitRecord, rows: NewRows) -> Values:
    return fit.draws if rows.line is None else coefficient_draws(fit)


class EffectsPredictor(Predictor):
    """Normal laws about some of the draws, whose mixture has the mean and sd of all of them.

    A likelihood fit's effects are normal, so one law serves.
    """

    def __init__(self, fit: FitRecord, rows: NewRows, draws: int | None) -> None:
        self.model = fit.model
        self._all = _draws_for(fit, rows)
        count = whole_number(_USUAL_DRAWS if draws is None else draws, "draws")
        self.chosen = evenly(len(self._all), count if fit.plan.is_bayesian else 1)
        self.draws = self._all[self.chosen]

    def added(self, rows: NewRows) -> Array:
        """Return what is wanted of some rows, under each of the fit's draws."""
        return rows.trends(self._all)

    def further_variance(self, draw: int, rows: NewRows) -> Array:
        """Return the variance that the rows have beyond that, under one of `draws`."""
        return rows.unseen_variance(self.draws[draw])

    def separations(self, rows: NewRows) -> tuple[Array, Array]:
        """Return each law's mean at each row, and the variance that they share."""
        added = self.added(rows)
        mean, variance = added.mean(axis=0), added.var(axis=0)
        offsets = added[self.chosen] - added[self.chosen].mean(axis=0)
        offsets *= _KEPT_SPREAD * np.sqrt(variance / np.maximum(offsets.var(axis=0), 1e-300))
        return mean + offsets, variance - offsets.var(axis=0)

    def site_laws(self, draw: int, rows: NewRows, separations: tuple[Array, Array]) -> ProbitLaws:
        """Return one of the normal laws."""
        means, variance = separations
        return ProbitLaws.normal(means[draw], variance + self.further_variance(draw, rows))


class EffectsDraws:
    """Joint draws of what the effects add to some rows."""

    def __init__(self, fit: FitRecord, rows: NewRows, count: int) -> None:
        draws = _draws_for(fit, rows)
        self.chosen = evenly(len(draws), count)
        self.draws = draws[self.chosen]
        self.rows = rows
        self._count = count

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        """Yield which of the `draws`, and some rows of the term under it."""
        for draw, share in enumerate(
            np.bincount(np.arange(self._count) % len(self.draws)).tolist()
        ):
            values = self.draws[draw]
            seen = np.tile(self.rows.trend(values), (share, 1))
            yield draw, seen + self.rows.draw_unseen(values, share, rng)
