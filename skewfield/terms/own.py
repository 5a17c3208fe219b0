"""A term that a user writes, and what makes it one of a model's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skewfield.data import columns
from skewfield.errors import InputError, name_rows
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Values, density_of
from skewfield.terms.base import Training
from skewfield.terms.effects import Effects, Loading, has_gone
from skewfield.terms.precisions import VaryingPrecision

_MISTAKES = ArithmeticError, AttributeError, LookupError, TypeError, ValueError
_NEAR_A_BOUND = 1e-3


class Term:
    """A vector of normal effects, to be added to a model's trend. Subclass it.

    Give a model your term in ``extra_terms``. Every method then fits it, and
    ``predict(rows, target=name)`` maps it alone. Such a fit cannot be saved, because a file never
    carries code.

    Attributes
    ----------
    name : str
        What labels its parameters and effects, as in ``sd[season]``.
    columns : tuple of str
        The table's columns that `loading` reads.
    parameters : tuple of Parameter
        Those of `precision`.

    Examples
    --------
    >>> import numpy as np
    >>> import skewfield as sf
    >>> class Flooding(sf.Term):
    ...     name = "flooding"
    ...     columns = ("ffreq",)
    ...     parameters = (sf.Parameter("sd", "its size", sf.Prior("HalfNormal"), lower=0),)
    ...
    ...     def loading(self, rows):
    ...         return np.eye(3)[rows["ffreq"] - 1]
    ...
    ...     def precision(self, sd):
    ...         return np.eye(3) / sd**2
    >>> meuse = sf.datasets.load("meuse")
    >>> list(sf.SpatialModel("log(zinc) ~ 1", meuse, extra_terms=[Flooding()]).priors)[-1]
    'sd[flooding]'
    """

    name: str
    columns: tuple[str, ...] = ()
    parameters: tuple[Parameter, ...] = ()

    def loading(self, rows: pd.DataFrame) -> Any:
        """Say what each effect adds to each of some rows.

        Parameters
        ----------
        rows : DataFrame
            Fitted rows or new ones, with the `columns`.

        Returns
        -------
        array_like or sparse array
            A row for each row, and a column for each effect.

        Examples
        --------
        >>> import numpy as np
        >>> np.eye(3)[[0, 2]]  # For a row at the first of three levels, and one at the last.
        array([[1., 0., 0.],
               [0., 0., 1.]])
        """
        raise NotImplementedError

    def precision(self, **parameters: float) -> Any:
        """Give the inverse of the effects' covariance matrix.

        Parameters
        ----------
        **parameters : float
            One for each of `parameters`, by its name.

        Returns
        -------
        array_like or sparse array
            A positive definite matrix.

        Examples
        --------
        >>> import numpy as np
        >>> np.eye(2) / 0.5**2  # For two independent effects whose sd is 0.5.
        array([[4., 0.],
               [0., 4.]])
        """
        raise NotImplementedError

    def precision_slopes(self, **parameters: float) -> Mapping[str, Any] | None:
        """Give the derivatives of `precision`. Without this, they are central differences.

        Parameters
        ----------
        **parameters : float
            As for `precision`.

        Returns
        -------
        dict
            A matrix for each parameter, by its name.

        Examples
        --------
        >>> import numpy as np
        >>> {"sd": -2 * np.eye(1) / 0.5**3}  # For one effect whose sd is 0.5.
        {'sd': array([[-16.]])}
        """
        return None


def checked_terms(given: Any) -> tuple[Term, ...]:
    """Return a user's ``extra_terms``, or say what one of them lacks."""
    terms = tuple(given) if isinstance(given, list | tuple) else (given,)
    for term in terms:
        if not isinstance(term, Term):
            raise InputError("extra_terms takes a list of instances of sf.Term's subclasses.")
        kind = type(term).__name__
        if not (isinstance(getattr(term, "name", None), str) and term.name):
            raise InputError(f"{kind} needs a name, such as name = 'season'.")
        if isinstance(term.columns, str) or not all(isinstance(k, str) for k in term.columns):
            raise InputError(f"{kind}.columns takes a tuple of names, such as ('month',).")
        if not isinstance(term.parameters, list | tuple) or not all(
            isinstance(each, Parameter) for each in term.parameters
        ):
            raise InputError(f"{kind}.parameters takes a tuple of sf.Parameter.")
    return terms


class OwnEffects(Effects):
    """A user's `Term`, with everything that it returns checked."""

    def __init__(self, term: Term, training: Training) -> None:
        self._term = term
        self.name = term.name
        self.columns = tuple(term.columns)
        self.parameters = tuple(replace(k, name=f"{k.name}[{term.name}]") for k in term.parameters)
        self._start = np.array([_start_of(each) for each in self.parameters])
        self._types = training.rows.dtypes
        self.loading = self._read(training.rows)
        self.levels = [str(k) for k in range(self.loading.shape[1])]
        if not self.loading.count_nonzero():
            raise InputError(f"The loading of {self.name} is zero in every row.")
        self._require_positive_definite()
        self.in_brief = f"{self.size:,} effects of {self.name}"
        summary = (type(term).__dict__.get("__doc__") or "").strip().partition("\n")[0]
        self.in_words = f"The term {self.name} has {self.size:,} effects. {summary}".strip()

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Ask the term for its loading on some rows."""
        matrix = self._read(rows)
        if matrix.shape[1] != self.size:
            raise InputError(
                f"The loading of {self.name} has {matrix.shape[1]} columns for these rows, and had "
                f"{self.size} for the fitted ones. It needs the same effects for any rows."
            )
        return Loading(matrix)

    def starting_values(self, values: Values) -> Sequence[float]:
        """Return the starts that the term declares."""
        return self._start.tolist()

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the term has gone, or a parameter has run to one of two bounds."""
        if has_gone(self.spread(own), values):
            return {k.name: f"where {self.name} adds nothing" for k in self.parameters}
        edges = {}
        for each, value in zip(self.parameters, own, strict=True):
            nearer = each.lower if value - each.lower < each.upper - value else each.upper
            if abs(value - nearer) < _NEAR_A_BOUND * (each.upper - each.lower) < np.inf:
                edges[each.name] = f"{nearer:g}"
        return edges

    def _read(self, rows: pd.DataFrame) -> sparse.csr_array:
        own = columns.select(rows, self._term.columns)
        for name in own:
            if (is_missing := own[name].isna()).any():
                where = name_rows(rows.index[is_missing])
                raise InputError(f"{self.name} needs {name!r}, which is missing in {where}.")
            # A gap elsewhere in a table turns whole numbers into floats, which cannot index.
            is_whole = own[name].dtype.kind == "f" and not (own[name] % 1).any()
            if is_whole and self._types[name].kind in "iu":
                own[name] = own[name].astype(np.int64)
        try:
            matrix = _as_matrix(self._term.loading(rows.assign(**own)))
        except _MISTAKES as error:
            raise InputError(
                f"The loading of {self.name} failed on these rows: {error!r}"
            ) from error
        if matrix.ndim != 2 or matrix.shape[0] != len(rows) or not np.isfinite(matrix.sum()):
            raise InputError(
                f"The loading of {self.name} must be finite, with a row for each of the "
                f"{len(rows):,} rows and a column for each effect. Its shape is {matrix.shape}."
            )
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        return matrix

    def _keywords(self, own: Array) -> dict[str, float]:
        return {each.name: value for each, value in zip(self._term.parameters, own, strict=True)}

    def _matrix(self, own: Array) -> Any:
        try:
            return _as_matrix(self._term.precision(**self._keywords(own)))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise FloatingPointError(f"the precision of {self.name} cannot be computed") from error

    def _slopes(self, own: Array) -> list[Any] | None:
        slopes = self._term.precision_slopes(**self._keywords(own))
        return slopes and [_as_matrix(slopes[each.name]) for each in self._term.parameters]  # type: ignore[return-value]

    def _require_positive_definite(self) -> None:
        subject = f"The precision of {self.name}"
        try:
            first = self._matrix(self._start)
        except _MISTAKES as error:
            raise InputError(f"{subject} failed at its parameters' start: {error!r}") from error
        if first.shape != (self.size,) * 2:
            raise InputError(f"{subject} has shape {first.shape}, for {self.size:,} effects.")
        if not abs(first - first.T).max() <= 1e-8 * abs(first).max():
            raise InputError(f"{subject} must be finite and symmetric.")
        parts = self._matrix, self._slopes, self._start
        self.precision = VaryingPrecision(self.name, self.parameters, *parts)
        try:
            prior = self.prior(self._start)
            is_singular = (prior.variances * prior.precision_diagonal()).max() > 1e12
        except FloatingPointError:
            is_singular = True
        if is_singular:
            raise InputError(
                f"{subject} is not positive definite. To a matrix of differences, which leaves the "
                "effects' level free, add a small multiple of the identity."
            )


def _as_matrix(given: Any) -> Any:
    return (
        sparse.csr_array(given, dtype=float) if sparse.issparse(given) else np.asarray(given, float)
    )


def _start_of(parameter: Parameter) -> float:
    """Return the start that is declared, or the prior's median if that is out of bounds."""
    start = parameter.start
    if not parameter.lower < start < parameter.upper and isinstance(parameter.prior, Prior):
        start = density_of(parameter.prior).scipy.median()
    if not parameter.lower < start < parameter.upper:
        raise InputError(f"{parameter.name} needs a start that lies between its bounds.")
    return float(start)
