"""From a fit's draws to the law of the linear predictor at new rows."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from skewfield.data.columns import as_frame, crs_of
from skewfield.data.geography import warn_if_other_crs
from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.models.parameters import BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.conditional import Conditional, at_new_sites, grid_points
from skewfield.numerics.jit import Array
from skewfield.numerics.sites import Sites
from skewfield.results.draws import evenly, representative

if TYPE_CHECKING:
    from skewfield.results.fit import Fit

CONTINUOUS_DRAWS, LATENT_DRAWS = 64, 500
_CHUNK_BYTES, _SPECTRA_BYTES = 5e7, 3e8


@dataclass(frozen=True)
class NewRows:
    """New rows, checked and turned into arrays."""

    frame: pd.DataFrame
    points: Array
    design: Array | None
    """None when the field alone is wanted, without trend or nugget."""

    @classmethod
    def read(cls, model: SpatialModel, data: Any, *, field_only: bool = False) -> "NewRows":
        """Check a user's table against a model."""
        frame = as_frame(data)
        if not len(frame):
            raise InputError("There are no rows to predict.")
        points = model._reader.places.points(frame)
        raw = model._reader.places.raw(frame)
        warn_if_other_crs("The new rows", crs_of(frame, raw), "the data", model.crs, raw)
        return cls(frame, points, None if field_only else model._reader.trend(frame))

    def __getitem__(self, rows: slice) -> "NewRows":
        design = None if self.design is None else self.design[rows]
        return NewRows(self.frame.iloc[rows], self.points[rows], design)

    def warn_if_misplaced(self, sites: Sites) -> None:
        """Warn if the coordinates seem to be in other units than the fitted sites'."""
        probe = self.points[evenly(len(self.points), 2000)]
        nearest, spread = np.median(sites.tree.query(probe)[0]), Sites(probe).extent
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


def field_values(model: SpatialModel, theta: Array, latent: Array | None) -> Array:
    """Return the standardised field w at the fitted sites, for one draw."""
    data = model._observed
    return (data.y - data.design @ theta[BETA] if latent is None else latent) / theta[SIGMA]


class Predictor:
    """Some of a fit's draws, each able to give its conditional laws at new rows.

    Attributes
    ----------
    theta : ndarray, (draw, parameter)
        The draws that predictions are mixed over.
    points : int
        The grid size that resolves their laws.
    """

    def __init__(self, fit: "Fit", draws: int | None = None) -> None:
        self.model = model = fit.model
        theta, latent = fit._flat_draws()
        default = CONTINUOUS_DRAWS if latent is None else LATENT_DRAWS
        count = whole_number(default if draws is None else draws, "draws")
        chosen = representative(theta, count) if latent is None else evenly(len(theta), count)
        self.theta, self._latent = theta[chosen], None if latent is None else latent[chosen]
        self.points = grid_points(model._field, self.theta[:, SKEW])
        self._spectra: dict[tuple[float, float], tuple[Array, Array]] = {}

    def chunks(self, rows: NewRows) -> Iterator[tuple[slice, NewRows]]:
        """Split rows so that memory does not grow with their number."""
        n = len(self.model._observed.sites)
        size = _CHUNK_BYTES / (8 * max(len(self.theta) * self.points, 10 * n))
        # Spectra that do not fit in memory are recomputed for each chunk, so make those count.
        size = int(max(16, min(size, 512 if self._fits(len(self.theta)) else np.inf)))
        for start in range(0, len(rows.points), size):
            yield slice(start, start + size), rows[start : start + size]

    def distances(self, rows: NewRows) -> Array:
        """Return what `conditional` needs of the rows' positions, once for all draws."""
        return cdist(rows.points, self.model._observed.sites.points)

    def conditional(self, draw: int, rows: NewRows, distances: Array) -> Conditional:
        """Return one draw's laws of η, or of the field alone if the rows have no design."""
        model, theta = self.model, self.theta[draw]
        cross, own = self.correlations(draw, rows, distances)
        w = field_values(model, theta, None if self._latent is None else self._latent[draw])
        law = at_new_sites(model._field, theta[SKEW], self.spectrum(draw), w, cross, own)
        return law.affine(0.0 if rows.design is None else rows.design @ theta[BETA], theta[SIGMA])

    def correlations(self, draw: int, rows: NewRows, distances: Array) -> tuple[Array, Array]:
        """Return the rows' covariances at these distances, and their own variances, over σ²."""
        theta = self.theta[draw]
        cross = self.model.kernel(distances, theta[PHI])
        cross *= 1 - theta[NUGGET]
        if rows.design is None:
            return cross, np.full(len(cross), 1 - theta[NUGGET])
        if self.model._family.is_count and theta[NUGGET]:
            cross[distances == 0] = 1.0  # Rows at one site share its nugget too.
        return cross, np.ones(len(cross))

    def spectrum(self, draw: int) -> tuple[Array, Array]:
        """Return the eigendecomposition of a draw's correlation matrix."""
        theta = self.theta[draw]
        key = theta[PHI], theta[NUGGET]
        if (found := self._spectra.get(key)) is None:
            found = np.linalg.eigh(self.model._correlation(theta))
            if self._fits(len(self._spectra) + 1) or not self._spectra:
                self._spectra[key] = found
        return found

    def _fits(self, spectra: int) -> bool:
        return 8 * spectra * len(self.model._observed.sites) ** 2 <= _SPECTRA_BYTES
