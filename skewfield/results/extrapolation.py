"""Which new rows lie beyond the data, where no cross-validation of them speaks for the map."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skewfield.data import columns
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.new_rows import NewRows
from skewfield.space import distinct_rows

_LEVEL = 0.99


class Coverage:
    """How far a model's data reach, in distance and in each numeric covariate."""

    def __init__(self, model: Specification) -> None:
        self._model = model

    def marks(self, rows: NewRows) -> dict[str, Array]:
        """Return whether each row is too far from every site, and outside a covariate's range."""
        sites = self._model.sites
        is_far, is_outside = np.zeros((2, len(rows.points)), dtype=bool)
        if self._model.has_field:
            is_far = sites.tree.query(rows.points[:, : sites.places.shape[1]])[0] > self._widest_gap
        for name, (least, most) in self._ranges.items() if rows.design is not None else ():
            values = columns.numbers(columns.select(rows.frame, [name])[name])
            is_outside |= (values < least) | (values > most)
        return {"beyond_sites": is_far, "beyond_covariates": is_outside}

    @cached_property
    def _widest_gap(self) -> float:
        """The distance within which 99% of the places have another."""
        places = self._model.sites.places
        places = places[distinct_rows(places)[0]]
        return float(np.quantile(KDTree(places).query(places, k=2)[0][:, 1], _LEVEL))

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        model = self._model
        places = model.settings.coords if model.has_field else ()
        names = [name for name in model.reader.covariates if name not in places]
        table = columns.select(model.observed_frame, names).infer_objects()
        return {
            name: (table[name].min(), table[name].max())
            for name in names
            if pd.api.types.is_numeric_dtype(table[name])
            and name in model.reader.numeric_covariates
        }
