"""Evaluating a formula: the response, and a design matrix that new rows get on the same terms."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from skewfield.data import columns
from skewfield.data.levels import TimeColumn, warn_if_dates
from skewfield.data.suspects import warn_of_similar_levels
from skewfield.errors import InputError, list_some, name_rows
from skewfield.formula.syntax import Side
from skewfield.numerics.jit import Array

MAX_COEFFICIENTS = 500
_EVALUATION_ERRORS = ValueError, TypeError, ArithmeticError, LookupError, AttributeError


class Design:
    """One side of a formula, with what it learnt from the training rows: levels, scales, knots.

    Attributes
    ----------
    names : list of str
        The matrix's columns.
    matrix : ndarray
        The training rows' matrix.
    """

    def __init__(
        self,
        side: Side,
        frame: pd.DataFrame,
        *,
        is_response: bool = False,
        times: TimeColumn | None = None,
    ) -> None:
        self.side = side
        self._may_have_factors = not is_response
        self._times = times = times or TimeColumn()
        self._spellings = {
            name: times.levels(frame[name])
            for name, uses in side.uses.items()
            if _is_factor(frame[name], uses, times) and (not is_response or "text" in uses)
        }
        for name, spelling in self._spellings.items():
            if len(spelling.labels) > MAX_COEFFICIENTS:
                raise InputError(
                    f"Column {name!r} has {len(spelling.labels):,} levels, over the limit of "
                    f"{MAX_COEFFICIENTS} coefficients. Group its levels, or leave it out."
                )
        self._levels = {
            name: _levels(frame[name], spelling.labels)
            for name, spelling in self._spellings.items()
        }
        self._spec = ModelSpec(formula=side.terms, na_action="ignore", output="numpy")
        self.matrix = self(frame)
        self.names = [side.label(name) for name in self._spec.column_names]
        if repeated := {name for name in self.names if self.names.count(name) > 1}:
            raise InputError(f"Two terms are both called {repeated.pop()!r}. Rename the column.")
        for name, levels in self._levels.items():
            warn_of_similar_levels(name, levels)
            if side.uses[name] == {"bare"}:
                warn_if_dates(frame[name], len(levels))

    def __call__(self, frame: pd.DataFrame) -> Array:
        """Return the matrix for any rows, one row for each."""
        frame = columns.select(frame, self.side.uses)
        clean = {name: pd.Series(self._cleaned(frame[name])) for name in frame}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                values = {name: each(clean) for name, each in self.side.expressions.items()}
                _check_width(self.side.terms, values)
                rows = pd.DataFrame(index=range(len(frame)))
                built = self._spec.get_model_matrix(rows, context=values)
            matrix = np.array(built, dtype=float, order="C").reshape(len(frame), -1)
        except InputError:
            raise
        except (FormulaicError, DataMismatchWarning, *_EVALUATION_ERRORS) as error:
            raise InputError(
                f"Cannot evaluate the formula: {self.side.label(str(error).splitlines()[0])}"
            ) from error
        self._spec = built.model_spec
        for name, column in zip(self._spec.column_names, matrix.T, strict=True):
            if (bad := ~np.isfinite(column)).any():
                raise InputError(
                    f"{self.side.label(name)} is not finite in {name_rows(frame.index[bad])}. "
                    "Use a transformation that is defined there (log1p or sqrt for zeros, cbrt "
                    "for negative values), or remove those rows."
                )
        return matrix

    @property
    def factors(self) -> list[str]:
        """The columns that enter by their levels."""
        return list(self._levels)

    def extend_splines(self) -> None:
        """Let B-splines continue their end pieces, for held-out rows just beyond the knots."""
        for expression in self.side.expressions.values():
            expression.extends_splines = True

    def _cleaned(self, column: pd.Series) -> Any:
        if (levels := self._levels.get(str(column.name))) is None:
            if self._times.holds(column):
                return self._times.format.read(column)
            may_be_factor = self._may_have_factors and self.side.uses[str(column.name)] == {"bare"}
            return columns.numbers(column, may_be_factor=may_be_factor)
        columns.labels(column)
        text = self._spellings[str(column.name)](column)
        if (unseen := ~text.isin(levels)).any():
            raise InputError(
                f"Column {column.name!r} has levels that the fit never saw "
                f"({list_some(text[unseen].unique())}) in {name_rows(column.index[unseen])}. It "
                f"knows {list_some(levels)}."
            )
        return pd.Categorical(text.map(levels), categories=list(levels.values()))


def _check_width(terms: Any, values: dict[str, Any]) -> None:
    """Refuse terms that are sure to have too many columns, before any is built."""
    widths = {name: _width(each) for name, each in values.items()}
    factors = [[widths.get(factor.expr, 1) for factor in term.factors] for term in terms]
    # A term spans all of its factors' combinations, and adds all but those of its margins.
    widest = max(map(math.prod, factors), default=0)
    added = sum(math.prod(max(width - 1, 1) for width in each) for each in factors)
    if (count := max(widest, added)) > MAX_COEFFICIENTS:
        raise InputError(
            f"At least {count:,} coefficients is over the limit of {MAX_COEFFICIENTS}. Use fewer "
            "interactions, or a random effect such as (1|a:b)."
        )


def _width(value: Any) -> int:
    """Return how many levels or columns an evaluated expression has."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return len(value.dtype.categories)
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def _is_factor(column: pd.Series, uses: set[str], times: TimeColumn) -> bool:
    if "number" in uses or (uses == {"bare"} and times.is_numeric(column)):
        return False
    if "bare" in uses:
        return not (columns.is_mostly_numbers(column) or pd.api.types.is_bool_dtype(column))
    return True


def _levels(column: pd.Series, labels: list[str]) -> dict[str, Any]:
    """Map each label that occurs to its level, in an order that the rows' order cannot change."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        found = sorted(column.unique().tolist(), key=lambda v: (isinstance(v, str), v))
    found = [level for level in found if columns.label(level) in labels]
    return {columns.label(v): int(v) if columns.label(v) != str(v) else v for v in found}


def check_identifiable(matrix: Array, names: list[str]) -> None:
    """Refuse a design whose coefficients the data cannot tell apart."""
    rows, count = matrix.shape
    if count > MAX_COEFFICIENTS:
        raise InputError(f"{count:,} coefficients is over the limit of {MAX_COEFFICIENTS}.")
    if count >= rows:
        raise InputError(f"{rows} rows cannot estimate {count} coefficients. Use fewer terms.")
    if not count:
        return
    norms = np.linalg.norm(matrix, axis=0)
    _, singular, directions = np.linalg.svd(matrix / np.where(norms, norms, 1), full_matrices=False)
    null = directions[singular <= 1e-10 * singular[0]]
    if len(null):
        involved = np.array(names)[np.abs(null).max(axis=0) > 1e-6]
        raise InputError(
            f"The covariates are collinear: {list_some(involved)}. One is constant or a "
            "combination of the others, so remove it from the formula. If they are powers of a "
            "covariate that lies far from zero, use poly() or center()."
        )
