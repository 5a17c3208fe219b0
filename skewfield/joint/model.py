"""Several responses, declared by a formula each."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import MAX_DENSE_SITES, Kernel, Matern
from skewfield.data import columns
from skewfield.errors import InputError, SkewfieldWarning, name_rows, suggest, whole_number
from skewfield.formula.syntax import parse_formula
from skewfield.joint.dense import DenseSolver
from skewfield.joint.measurements import Measurements
from skewfield.joint.vecchia import NeighbourSolver
from skewfield.models.conventions import Conventions
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.numerics.jit import Array
from skewfield.results.storage.netcdf import SavedModel

MOST_RESPONSES = 8
_USUAL_NEIGHBOURS = 20
_VALUES_PER_PARAMETER = 10
_FEWEST_ROWS_FOR_TWO = 50
_FEWEST_SPARE_VALUES = 3


class JointModel:
    """Up to eight continuous responses, whose Gaussian fields are correlated: cokriging.

    Each has its own trend and transform. Any of them may be missing in any row.

    Parameters
    ----------
    formulas : sequence of str
        One for each response, such as ``["zinc ~ sqrt(dist)", "log(lead) ~ 1"]``.
    data, coords, kernel, lonlat, crs
        As for `SpatialModel`. The kernel's smoothness must be fixed.
    transform, censored, detection_limit : dict, optional
        As for `SpatialModel`, by the response's column. One value serves every response.
    ranges : {1, 2}, optional
        How many ranges there are beside the nugget. By default two, if there are several
        responses, 50 rows, and ten values for each parameter of the covariance.
    neighbours : int, optional
        Use Vecchia's approximation. By default the model is exact up to 5,000 values.
    priors : dict, optional
        Under a response's column, priors or fixed values for its coefficients and powers. Under
        "phi[1]" or "phi[2]", a fixed range. Under "B[1]", "B[2]" or "B[nugget]", a fixed covariance
        matrix between the responses, in the formulas' order.

    Attributes
    ----------
    responses : list of str
        The responses' columns, which label every result.
    marginals : dict of str to SpatialModel
        Each response by itself.

    Raises
    ------
    InputError
        If a response is given twice, is collinear with another, or has too few values.

    References
    ----------
    Wackernagel (2003), Multivariate Geostatistics.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.JointModel(["log(zinc) ~ sqrt(dist)", "log(lead) ~ 1"], meuse).responses
    ['zinc', 'lead']
    """

    _conventions: Mapping[str, Conventions] | None = None

    def __init__(
        self,
        formulas: Sequence[str],
        data: Any,
        coords: Sequence[str] = ("x", "y"),
        *,
        transform: str | Mapping[str, str] | None = None,
        kernel: str | Kernel = "exponential",
        ranges: int | None = None,
        lonlat: bool = False,
        crs: str | None = None,
        priors: Mapping[str, Any] | None = None,
        censored: str | Mapping[str, str] | None = None,
        detection_limit: Any = None,
        neighbours: int | None = None,
    ) -> None:
        self.formulas = [formulas] if isinstance(formulas, str) else list(formulas)
        self.responses = _names_of(self.formulas)
        table = columns.as_frame(data)
        priors = dict(priors or {})
        own = {"transform": transform, "censored": censored, "detection_limit": detection_limit}
        own = {key: _by_response(key, given, self.responses) for key, given in own.items()}
        own["priors"] = {name: priors.pop(name, None) for name in self.responses}
        shared = {"coords": coords, "kernel": kernel, "lonlat": lonlat, "crs": crs}
        self.marginals = {
            name: _marginal(
                name,
                formula,
                table,
                shared | {key: own[key][name] for key in own},
                self._conventions[name] if self._conventions else None,
            )
            for name, formula in zip(self.responses, self.formulas, strict=True)
        }
        self.specifications = [specification_of(each) for each in self.marginals.values()]
        first = self.marginals[self.responses[0]]
        self.coords = first.coords
        self.lonlat = first.lonlat
        self.crs = first.crs
        self.kernel = first.kernel
        self.data = self._rows_with_a_response(table)
        self.measurements = Measurements.read(self.specifications, self.data)
        self._refuse_collinear()
        self.ranges = self._count_ranges(ranges, priors)
        self.parts = [*map(str, range(1, self.ranges + 1)), "nugget"]
        self.fixed = self._checked(priors)
        self.neighbours = self._neighbours(neighbours)

    def solver(
        self, data: Measurements, trend_roots: list[Array] | None = None
    ) -> DenseSolver | NeighbourSolver:
        """Return what computes with the covariance of some values."""
        if not self.neighbours:
            return DenseSolver(data, trend_roots)
        if data.sides.any():
            raise InputError(
                "Several responses cannot have both limits and neighbours. Fit at most "
                f"{MAX_DENSE_SITES:,} values exactly, or that response alone with SpatialModel."
            )
        return NeighbourSolver(data, self.kernel, self.neighbours)

    @cached_property
    def pymc(self) -> Any:
        """The same model as a ``pymc.Model``."""
        from skewfield.joint.pymc_model import build_pymc_model

        return build_pymc_model(
            self.specifications, self.responses, self.measurements, self.parts, self.fixed
        )

    def _rows_with_a_response(self, table: pd.DataFrame) -> pd.DataFrame:
        used = pd.concat([model.frame for model in self.specifications], axis=1)
        used = used.loc[:, ~used.columns.duplicated()]
        has_any = np.any([model.is_observed for model in self.specifications], axis=0)
        if not has_any.all():
            rows = name_rows(table.index[~has_any])
            message = f"No response is given in {rows}, which the fit leaves out."
            warnings.warn(message, SkewfieldWarning, stacklevel=3)
        return used[has_any]

    def _refuse_collinear(self) -> None:
        data = self.measurements
        table = data.as_table(
            np.where(data.sides, np.nan, np.concatenate([k.y for k in data.responses]))
        )
        for j, k in combinations(range(len(self.responses)), 2):
            pair = table[:, [j, k]]
            pair = pair[~np.isnan(pair).any(axis=1)]
            if (
                len(pair) > 3
                and np.ptp(pair, axis=0).all()
                and 1 - abs(np.corrcoef(pair.T)[0, 1]) < 1e-10
            ):
                raise InputError(
                    f"{self.responses[j]!r} and {self.responses[k]!r} are exactly collinear, so "
                    "one "
                    "adds nothing to the other. Leave one out, or merge them into one column."
                )

    def _count_ranges(self, ranges: int | None, priors: Mapping[str, Any]) -> int:
        if ranges is not None:
            if whole_number(ranges, "ranges") > 2:
                raise InputError("ranges is 1 or 2.")
            return int(ranges)
        count = len(self.responses)
        needed = _VALUES_PER_PARAMETER * 3 * count * (count + 1) / 2
        is_rich = len(self.data) >= _FEWEST_ROWS_FOR_TWO and len(self.measurements.row_of) >= needed
        return 2 if (is_rich and count > 1) or {"phi[2]", "B[2]"} & set(priors) else 1

    def _checked(self, priors: Mapping[str, Any]) -> dict[str, Array]:
        count = len(self.responses)
        known = [*(f"phi[{k}]" for k in self.parts[:-1]), *(f"B[{k}]" for k in self.parts)]
        fixed = {}
        for label, given in priors.items():
            if label not in known:
                hint = suggest(label, [*known, *self.responses])
                raise InputError(f"This model has no parameter {label!r}. {hint}")
            shape = (count, count) if label.startswith("B") else ()
            try:
                fixed[label] = value = np.asarray(given, dtype=float).reshape(shape)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{label} can only be fixed, at an array of shape {shape}."
                ) from error
            is_valid = (
                value > 0
                if not shape
                else np.allclose(value, value.T)
                and np.linalg.eigvalsh(value)[0] >= -1e-12 * value.max()
            )
            if not is_valid:
                raise InputError(f"{label} must be positive, or a positive semi-definite matrix.")
        return fixed

    def _neighbours(self, given: int | None) -> int | None:
        values = len(self.measurements.row_of)
        if given is not None:
            return whole_number(given, "neighbours", least=2)
        if values <= MAX_DENSE_SITES:
            return None
        warnings.warn(
            f"{values:,} values are too many for an exact fit, so this model uses Vecchia's "
            f"approximation, with {_USUAL_NEIGHBOURS} neighbours. Give neighbours= to choose.",
            SkewfieldWarning,
            stacklevel=3,
        )
        return _USUAL_NEIGHBOURS

    def __repr__(self) -> str:
        lines = [f"JointModel of {len(self.data):,} rows"]
        for formula, model in zip(self.formulas, self.specifications, strict=True):
            notes = [f"{len(model.data.y):,} values"]
            notes += [f"{model.data.hidden.size:,} of them limits"] * bool(model.data.hidden.size)
            notes += [f"transform {model.settings.transform}"] * bool(model.settings.transform)
            lines.append(f"  {formula}: {', '.join(notes)}")
        ranges = "two ranges" if self.ranges == 2 else "one range"
        lines.append(f"  {self.kernel} kernel, with {ranges} and a nugget")
        if self.neighbours:
            lines.append(f"  Vecchia's approximation, with {self.neighbours} neighbours")
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "pymc"}


def _names_of(formulas: list[str]) -> list[str]:
    if not 1 <= len(formulas) <= MOST_RESPONSES:
        raise InputError(
            f"A joint model takes 1 to {MOST_RESPONSES} formulas, not {len(formulas)}."
        )
    names: list[str] = []
    for formula in formulas:
        parsed = parse_formula(formula)
        name, *others = parsed.response.uses
        if others or parsed.groups or parsed.fields:
            raise InputError(
                f"In a joint model each response is one column, and a trend has no groups or "
                f"field(...) terms. Fit {formula!r} with SpatialModel, or use C(column)."
            )
        if columns.folded(name) in map(columns.folded, names):
            raise InputError(f"The response {name!r} is given twice. Give each one formula.")
        names.append(name)
    return names


def _by_response(key: str, given: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"{key} names {unknown[0]!r}, which is no response. {suggest(unknown[0], names)}"
        )
    return {name: given.get(name) for name in names}


def _marginal(
    name: str, formula: str, table: pd.DataFrame, options: dict[str, Any], saved: Conventions | None
) -> SpatialModel:
    if options["kernel"] == Matern():
        raise InputError("A joint model needs a fixed smoothness, as in kernel=sf.Matern(1).")
    if shared := {"sigma", "phi", "nugget"} & set(options["priors"] or ()):
        raise InputError(
            f"The responses share their covariance. Fix phi[1] or B[1], not {shared.pop()}."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The response is missing", SkewfieldWarning)
        try:
            declare: Any = partial(SavedModel, saved) if saved else SpatialModel
            model = declare(formula=formula, data=table, field="gaussian", **options)
        except InputError as error:
            raise InputError(f"For the response {name!r}: {error}") from error
    source = specification_of(model)
    source.reader.require_inverse("A joint model")
    if len(source.data.y) < (fewest := len(model.terms) + _FEWEST_SPARE_VALUES):
        raise InputError(
            f"{name!r} has {len(source.data.y)} values, which is too few: with its trend it needs "
            f"{fewest}. Leave it out, or simplify its formula."
        )
    return model
