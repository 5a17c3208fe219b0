"""One term's effects by themselves, from the draws that a fit holds of them."""

from collections.abc import Iterator

import numpy as np

from skewfield.errors import whole_number
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.numerics.jit import Array
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.record import FitRecord
from skewfield.results.thinning import evenly

_USUAL_DRAWS = 200
_KEPT_SPREAD = 0.9


def wants_effects_alone(rows: NewRows) -> bool:
    """Say whether some rows ask for a term of effects by itself."""
    return rows.design is None and rows.by_term.keys() <= rows.terms.spans.keys()


class EffectsPredictor(Predictor):
    """Normal laws about some of the draws, whose mixture has the mean and sd of all of them.

    A likelihood fit's effects are normal, so one law serves.
    """

    def __init__(self, fit: FitRecord, draws: int | None) -> None:
        self.model = fit.model
        self._all = fit.draws
        count = whole_number(_USUAL_DRAWS if draws is None else draws, "draws")
        self._chosen = evenly(len(fit.draws), count if fit.plan.is_bayesian else 1)
        self.draws = fit.draws[self._chosen]

    def separations(self, rows: NewRows) -> tuple[Array, Array]:
        """Return each law's mean at each row, and the variance that they share."""
        added = np.array([rows.trend(values) for values in self._all])
        mean, variance = added.mean(axis=0), added.var(axis=0)
        offsets = added[self._chosen] - added[self._chosen].mean(axis=0)
        offsets *= _KEPT_SPREAD * np.sqrt(variance / np.maximum(offsets.var(axis=0), 1e-300))
        return mean + offsets, variance - offsets.var(axis=0)

    def site_laws(self, draw: int, rows: NewRows, separations: tuple[Array, Array]) -> ProbitLaws:
        """Return one of the normal laws."""
        means, variance = separations
        return ProbitLaws.normal(means[draw], variance + rows.unseen_variance(self.draws[draw]))


class EffectsDraws:
    """Joint draws of what the effects add to some rows."""

    def __init__(self, fit: FitRecord, rows: NewRows, count: int) -> None:
        self.draws = fit.draws[evenly(len(fit.draws), count)]
        self._rows = rows
        self._count = count

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        """Yield which of the `draws`, and some rows of the term under it."""
        for draw, share in enumerate(
            np.bincount(np.arange(self._count) % len(self.draws)).tolist()
        ):
            values = self.draws[draw]
            seen = np.tile(self._rows.trend(values), (share, 1))
            yield draw, seen + self._rows.draw_unseen(values, share, rng)
