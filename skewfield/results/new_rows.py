"""New rows, checked and turned into arrays."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data.columns import as_frame
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.models.base import Model
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.thinning import evenly
from skewfield.space import Sites
from skewfield.terms import Terms


@dataclass(frozen=True)
class NewRows:
    """Some rows, as a model's parts have read them.

    Attributes
    ----------
    design : ndarray or None
        None when one term alone is wanted, without trend or nugget.
    by_term : dict
        What each term that is wanted has read, by its name. The main field's is "field".
    zero_design, zero
        What zero inflation, or a hurdle's zero part, has read.
    line : ndarray or None
        For a smooth by itself, a design that has only its own straight line.
    """

    frame: pd.DataFrame
    points: Array
    design: Array | None
    by_term: dict[str, Any]
    terms: Terms
    zero_design: Array | None = None
    zero: "NewRows | None" = None
    line: Array | None = None

    @classmethod
    def read(cls, model: Specification, data: Any, *, only: str | None = None) -> "NewRows":
        """Check a user's table against a model. `only` names a term that is wanted by itself."""
        frame = as_frame(data)
        if not len(frame):
            raise InputError("There are no rows to predict.")
        places = model.reader.places.in_table(frame)
        frame = places.reprojected(frame, model.settings.crs)
        points = places.points(frame)
        places.warn_if_zones_differ(frame)
        by_term: dict[str, Any] = {"field": np.ones(len(frame))}
        if only is None:
            design = model.reader.design_at(frame)
            by_term |= model.terms.locate(frame)
            zero = cls.read(model.zero_part, frame) if model.zero_part else None
            zero_design = model.reader.zero_design_at(frame)
            return cls(frame, points, design, by_term, model.terms, zero_design, zero)
        if only != "field":
            by_term = {only: model.terms[only].locate_alone(frame)}
        line = None if only == "field" else model.terms[only].line_at(frame, model.coefficients)
        return cls(frame, points, None, by_term, model.terms, line=line)

    def __getitem__(self, rows: slice | Array) -> "NewRows":
        optional = {k: getattr(self, k) for k in ("design", "zero_design", "zero", "line")}
        return replace(
            self,
            frame=self.frame.iloc[rows],
            points=self.points[rows],
            by_term={name: each[rows] for name, each in self.by_term.items()},
            **{name: each[rows] for name, each in optional.items() if each is not None},
        )

    def trend(self, values: Values) -> Array:
        """Return what one draw's coefficients and effects give each row."""
        trend = np.zeros(len(self.points)) + self.terms.added_by_effects(self.by_term, values)
        design = self.line if self.design is None else self.design
        return trend if design is None else trend + design @ values.beta[: design.shape[1]]

    def trends(self, draws: Values) -> Array:
        """Return `trend` under each of some draws, a row each."""
        if self.design is not None and not self.terms.effects:
            return draws.beta @ self.design.T
        return np.array([self.trend(values) for values in draws])

    def unseen_variance(self, values: Values) -> Array:
        """Return the variance of what the terms add beyond their effects, as new levels do."""
        return np.zeros(len(self.points)) + self.terms.unseen_variance(self.by_term, values)

    def draw_unseen(self, values: Values, count: int, rng: np.random.Generator) -> Array | float:
        """Draw that, a row for each draw."""
        return self.terms.draw_unseen(self.by_term, values, count, rng)

    def warn_if_misplaced(self, model: Model) -> None:
        """Warn if the coordinates seem to be in other units than the fitted sites'."""
        if not model.has_field:
            return
        sites = model.sites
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
