"""From a fit's draws to the law of the linear predictor at new rows."""

import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skewfield.covariance import Sites
from skewfield.data.columns import as_frame
from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.fields.site_laws import SiteLaws
from skewfield.models.groups import NewLevels
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.results.record import FitRecord
from skewfield.results.thinning import evenly, representative
from skewfield.runtime import thread_map
from skewfield.solvers import Factorisation

_CHUNK_BYTES = 5e7
_SPECTRA_BYTES = 3e8


@dataclass(frozen=True)
class NewRows:
    """New rows, checked and turned into arrays."""

    frame: pd.DataFrame
    points: Array
    design: Array | None
    """None when a field alone is wanted, without trend or nugget."""
    multipliers: dict[str, Array] = field(default_factory=dict)
    """What each field that is wanted is multiplied by, by its name."""
    new_levels: NewLevels | None = None
    """Given only where some row has a level that the fit never saw."""

    @classmethod
    def read(cls, model: Specification, data: Any, *, only: str | None = None) -> "NewRows":
        """Check a user's table against a model. `only` names a field that is wanted by itself."""
        frame = as_frame(data)
        if not len(frame):
            raise InputError("There are no rows to predict.")
        frame = model.reader.places.reprojected(frame, model.settings.crs)
        points = model.reader.places.points(frame)
        model.reader.places.warn_if_zones_differ(frame)
        if only:
            return cls(frame, points, None, {only: np.ones(len(frame))})
        new_levels = model.groups.new_levels(frame)
        trend = model.reader.trend(frame)
        multipliers = {"field": np.ones(len(frame))} | model.fields.multipliers(frame)
        unseen = new_levels if new_levels.multipliers.any() else None
        return cls(frame, points, trend, multipliers, unseen)

    def __getitem__(self, rows: slice | Array) -> "NewRows":
        design = None if self.design is None else self.design[rows]
        new_levels = self.new_levels and self.new_levels[rows]
        multipliers = {name: each[rows] for name, each in self.multipliers.items()}
        return NewRows(self.frame.iloc[rows], self.points[rows], design, multipliers, new_levels)

    def warn_if_misplaced(self, sites: Sites) -> None:
        """Warn if the coordinates seem to be in other units than the fitted sites'."""
        probe = self.points[evenly(len(self.points), 2000), : sites.places.shape[1]]
        nearest = np.median(sites.tree.query(probe)[0])
        spread = Sites(probe).extent
        if nearest > sites.extent:
            problem = f"lie {nearest:.3g} from the data, whose own extent is {sites.extent:.3g}"
        elif len(np.unique(probe, axis=0)) >= 10 and spread < sites.extent / 300:
            problem = f"span only {spread:.3g}, where the data span {sites.extent:.3g}"
        else:
            return
        warnings.warn(
            f"The new sites {problem}, so the map will show little but the trend. Check that "
            "their coordinates have the same units, order and projection as the data's.",
            SkewfieldWarning,
            stacklevel=4,
        )


class Predictor:
    """Some of a fit's draws, each able to give its conditional laws at new rows.

    Attributes
    ----------
    draws : Values
        The draws that predictions are mixed over, or the `stand_ins` for them.
    grid_points : int
        The grid size that resolves their laws.
    """

    def __init__(
        self, fit: FitRecord, draws: int | None = None, stand_ins: Array | None = None
    ) -> None:
        self.fit = fit
        self.model = model = fit.model
        self.solver = copy(fit.solver)  # Its recent factorisations go when this does.
        count = whole_number(fit.draws_to_mix if draws is None else draws, "draws")
        vectors = fit.draws.vector
        self._chosen = (
            representative(vectors, count) if fit.latent is None else evenly(len(vectors), count)
        )
        self.draws = fit.draws[self._chosen] if stand_ins is None else fit.draws.like(stand_ins)
        self.grid_points = model.field.grid_points(self.draws.law)
        self._factors = dict[bytes, Factorisation]()
        self._fields = dict[int, Array]()
        scores = ndtri((np.arange(len(self.draws)) + 0.5) / len(self.draws))
        self._scores = np.random.default_rng(0).permutation(scores / (scores.std() or 1))

    def chunk_size(self) -> int:
        """Return how many rows to hold at once."""
        width = self.solver.footprint()[1]
        size = _CHUNK_BYTES / (8 * max(len(self.draws) * self.grid_points, width))
        # Spectra that do not fit in memory are recomputed for each chunk, so make those count.
        return int(max(16, min(size, 512 if self._fits(len(self.draws)) else np.inf)))

    def chunks(self, rows: NewRows) -> Iterator[tuple[slice, NewRows]]:
        """Split rows so that memory does not grow with their number."""
        size = self.chunk_size()
        for start in range(0, len(rows.points), size):
            yield slice(start, start + size), rows[start : start + size]

    def separations(self, rows: NewRows) -> Any:
        """Return what `site_laws` needs of the rows' positions, once for all draws."""
        return self.solver.locate(rows.points)

    def mixture(self, rows: NewRows, growth: float) -> Mixture:
        """Return the rows' laws under every draw, on grids that can integrate exp(growth·η)."""
        separations = self.separations(rows)

        def component(draw: int) -> Mixture:
            return self.site_laws(draw, rows, separations).integrate(self.grid_points, growth)[0]

        return Mixture.of(thread_map(component, range(len(self.draws))))

    def site_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return one draw's laws of η, or of the field alone if the rows have no design."""
        values = self.draws[draw]
        laws = self.field_laws(draw, rows, separations)
        laws = laws.affine(0.0 if rows.design is None else rows.design @ values.beta, values.sigma)
        if rows.new_levels is None:
            return laws
        return laws.convolved(rows.new_levels.sd(values.groups), self._scores[draw])

    def field_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return one draw's laws of w."""
        if (w := self._fields.get(draw)) is None:
            latent = None if self.fit.latent is None else self.fit.latent[self._chosen[draw]]
            w = self._fields[draw] = self.model.standardised_field(self.draws[draw], latent)
        new = self.correlations(draw, rows, separations)
        return self.model.field.at_new_sites(self.factor(draw), self.draws.law[draw], w, *new)

    def nuggets(self, rows: NewRows) -> tuple[bool, bool]:
        """Say whether the rows have a nugget, and whether those at one site share it."""
        return rows.design is not None, self.model.response.has_latent_field

    def correlations(self, draw: int, rows: NewRows, separations: Any) -> tuple[Any, Array]:
        """Return the rows' covariances at these separations, and their own variances, over σ²."""
        return self.factor(draw).cross_covariance(separations, *self.nuggets(rows))

    def factor(self, draw: int) -> Factorisation:
        """Return a draw's correlation matrix, which is kept if there is room."""
        values = self.draws.covariance[draw]
        if (found := self._factors.get(values.tobytes())) is None:
            found = self.solver.at(values, with_gradient=False)
            if self._fits(len(self._factors) + 1):
                found = self._factors.setdefault(values.tobytes(), found)
        return found

    def _fits(self, spectra: int) -> bool:
        return (
            not self.solver.is_dense or 8 * spectra * self.solver.footprint()[0] <= _SPECTRA_BYTES
        )
