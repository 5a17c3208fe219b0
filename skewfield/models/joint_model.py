"""Several responses, declared by a formula each."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import Kernel
from skewfield.data import columns
from skewfield.errors import InputError, SkewfieldWarning, name_rows, suggest, whole_number
from skewfield.formula.syntax import parse_formula
from skewfield.models.base import Model
from skewfield.models.conventions import Conventions
from skewfield.models.joint_specification import SHARED_BY_ALL, JointSpecification
from skewfield.models.spatial_model import SavedModel, SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.parameters import Prior
from skewfield.responses import FAMILIES
from skewfield.terms import Term

MOST_RESPONSES = 8
_VALUES_PER_PARAMETER = 10
_FEWEST_ROWS_FOR_TWO = 50
_FEWEST_SPARE_VALUES = 3


class JointModel:
    """Up to eight responses, whose Gaussian fields are correlated: cokriging.

    Each has its own trend, terms and family. Any of them may be missing in any row.

    Parameters
    ----------
    formulas : sequence of str
        One for each response, such as ``["zinc ~ sqrt(dist)", "log(lead) ~ (1|lab)"]``.
    data, coords, kernel, lonlat, crs, anisotropic, time, time_format
        As for `SpatialModel`.
    family, transform, censored, detection_limit, zeros, errors, exposure, trials : dict, optional
        As for `SpatialModel`, by the response's column. One value serves every response that can
        have it.
    nugget, extra_terms, link : dict, optional
        Likewise. The responses in one row share their nugget.
    field : {"gaussian"}
        The shared field has no other law.
    ranges : {1, 2}, optional
        How many ranges there are beside the nugget. By default two, if there are several
        responses, 50 rows, and ten values for each parameter of the covariance.
    adjacency : optional
        As for `SpatialModel`. It serves each formula that has areas.
    neighbours : int, optional
        Use Vecchia's approximation. By default the model is exact up to 5,000 values.
    priors : dict, optional
        Under a response's column, priors or fixed values for its own parameters, which may also
        be labelled as a summary has them. Under "phi[1]",
        "phi[2]", "nu", "angle", "ratio" or "phi_time", those of the shared field. Under "B[1]",
        "B[2]" or "B[nugget]", a fixed covariance matrix between the responses, in the formulas'
        order. To name the first range and not the second is to ask for one.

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
        family: Any = "gaussian",
        field: str = "gaussian",
        nugget: bool | Mapping[str, bool] | None = None,
        exposure: str | Mapping[str, str] | None = None,
        trials: str | Mapping[str, str] | None = None,
        zeros: bool | Mapping[str, bool] = False,
        errors: str | Mapping[str, str] | None = None,
        anisotropic: bool = False,
        time: str | None = None,
        time_format: str | None = None,
        extra_terms: Sequence[Term] | Mapping[str, Sequence[Term]] = (),
        link: str | Mapping[str, str] | None = None,
        adjacency: Any = None,
    ) -> None:
        if field != "gaussian":
            raise InputError(
                "Several responses share a Gaussian field. For a skewed response, give it a "
                "transform or a family; for another field, fit it alone with SpatialModel."
            )
        self.formulas = [formulas] if isinstance(formulas, str) else list(formulas)
        self.responses = _names_of(self.formulas)
        table = columns.as_frame(data)
        priors = _under_their_responses(priors or {}, self.responses)
        given = {"transform": transform, "censored": censored, "detection_limit": detection_limit}
        given |= {"zeros": zeros, "errors": errors, "exposure": exposure, "trials": trials}
        given |= {"nugget": nugget, "extra_terms": extra_terms, "link": link}
        own = _own_options(self.responses, family, given)
        for name, formula in zip(self.responses, self.formulas, strict=True):
            own[name] |= {"adjacency": adjacency} if "areal(" in formula else {}
        shared: dict[str, Any] = {"coords": coords, "kernel": kernel, "lonlat": lonlat, "crs": crs}
        shared |= {"time": time}
        shared |= {"time_format": time_format, "anisotropic": anisotropic, "neighbours": neighbours}
        self.marginals = {
            name: _marginal(
                name,
                formula,
                table,
                shared | own[name] | {"priors": priors.pop(name, None)},
                self._conventions[name] if self._conventions else None,
            )
            for name, formula in zip(self.responses, self.formulas, strict=True)
        }
        margins = {name: specification_of(each) for name, each in self.marginals.items()}
        first = self.marginals[self.responses[0]]
        self.coords = first.coords
        self.lonlat = first.lonlat
        self.crs = first.crs
        self.kernel = first.kernel
        self.time = first.time
        self.anisotropic = first.anisotropic
        _refuse_collinear(margins)
        self.ranges = _count_ranges(ranges, priors, list(margins.values()))
        for label in priors.keys() - set(SHARED_BY_ALL):
            if not str(label).startswith(("phi[", "B[")):
                hint = suggest(label, ["phi[1]", "B[1]", "B[nugget]", *self.responses])
                raise InputError(f"This model has no parameter {label!r}. {hint}")
        model = JointSpecification(margins, self.ranges, priors, neighbours)
        self._specification = model
        self.data = model.observed_frame
        self.parts = model.shared.parts
        self.fixed = model.shared.fixed
        self.neighbours = model.neighbours
        if not model.is_observed.all():
            rows = name_rows(table.index[~model.is_observed])
            message = f"No response is given in {rows}, which the fit leaves out."
            warnings.warn(message, SkewfieldWarning, stacklevel=2)
        if self.neighbours and not neighbours:
            warnings.warn(
                f"{len(model.trend):,} values are too many for an exact fit, so this model uses "
                f"Vecchia's approximation, with {self.neighbours} neighbours. Give neighbours= to "
                "choose.",
                SkewfieldWarning,
                stacklevel=2,
            )

    @property
    def priors(self) -> dict[str, Prior | float]:
        """Each parameter's prior or fixed value, defaults included."""
        return dict(self._specification.parameters.priors)

    @cached_property
    def pymc(self) -> Any:
        """The same model as a ``pymc.Model``. The field's density is the potential "y"."""
        from skewfield.models.joint_pymc import build_pymc_model

        return build_pymc_model(self._specification)

    def __repr__(self) -> str:
        lines = [f"JointModel of {len(self.data):,} rows"]
        for formula, model in zip(self.formulas, self._specification.margins, strict=True):
            notes = [f"{len(model.data.y):,} values"]
            notes += [model.response.name] * model.has_counts
            notes += [f"{model.data.hidden.size:,} of them limits"] * model.has_limits
            notes += [f"transform {model.settings.transform}"] * bool(model.settings.transform)
            notes += [f"known errors in {model.settings.errors}"] * bool(model.settings.errors)
            lines.append(
                f"  {formula}: {', '.join(notes + [term.in_brief for term in model.terms])}"
            )
        ranges = "two ranges" if self.ranges == 2 else "one range"
        nugget = "a" if any(each.nugget for each in self.marginals.values()) else "no"
        lines.append(f"  {self.kernel} kernel, with {ranges} and {nugget} nugget")
        extras = ["anisotropic"] * self.anisotropic + [f"changing with {self.time}"] * bool(
            self.time
        )
        lines += [f"  {'; '.join(extras)}"] * bool(extras)
        if self.neighbours:
            lines.append(f"  Vecchia's approximation, with {self.neighbours} neighbours")
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "pymc"}


def model_of(given: SpatialModel | JointModel) -> Model:
    """Return what the package works on, behind either class that users see."""
    return (
        vars(given)["_specification"] if isinstance(given, JointModel) else specification_of(given)
    )


def joint_specification_of(model: JointModel) -> JointSpecification:
    """Do the same for a joint model."""
    return vars(model)["_specification"]


def _refuse_collinear(margins: Mapping[str, Specification]) -> None:
    values = {}
    for name, model in margins.items():
        if not model.has_counts:
            values[name] = np.full(len(model.frame), np.nan)
            values[name][np.flatnonzero(model.is_observed)[model.is_measured]] = model.data.y[
                model.is_measured
            ]
    for first, second in combinations(values, 2):
        pair = np.column_stack([values[first], values[second]])
        pair = pair[~np.isnan(pair).any(axis=1)]
        if (
            len(pair) > 3
            and np.ptp(pair, axis=0).all()
            and 1 - abs(np.corrcoef(pair.T)[0, 1]) < 1e-10
        ):
            raise InputError(
                f"{first!r} and {second!r} are exactly collinear, so one adds nothing to the "
                "other. Leave one out, or merge them into one column."
            )


def _count_ranges(
    ranges: int | None, priors: Mapping[str, Any], margins: list[Specification]
) -> int:
    if ranges is not None:
        if whole_number(ranges, "ranges") > 2:
            raise InputError("ranges is 1 or 2.")
        return int(ranges)
    if {"phi[2]", "B[2]"} & set(priors):
        return 2
    count = len(margins)
    has = np.array([model.is_observed for model in margins])
    needed = _VALUES_PER_PARAMETER * 3 * count * (count + 1) / 2
    is_rich = has.any(axis=0).sum() >= _FEWEST_ROWS_FOR_TWO and has.sum() >= needed
    return 2 if is_rich and count > 1 and not {"phi[1]", "B[1]"} & set(priors) else 1


def _names_of(formulas: list[str]) -> list[str]:
    if not 1 <= len(formulas) <= MOST_RESPONSES:
        raise InputError(
            f"A joint model takes 1 to {MOST_RESPONSES} formulas, not {len(formulas)}."
        )
    names: list[str] = []
    for formula in formulas:
        parsed = parse_formula(formula)
        name, *others = parsed.response.uses
        if others:
            raise InputError(
                f"In a joint model each response is one column, and {formula!r} has several. "
                "Compute it as a column, and model that."
            )
        if columns.folded(name) in map(columns.folded, names):
            raise InputError(f"The response {name!r} is given twice. Give each one formula.")
        names.append(name)
    return names


def _under_their_responses(priors: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """Return the priors, with any label such as beta[zinc: dist] moved under its response."""
    sorted_out = {name: dict(priors[name] or {}) for name in names if name in priors}
    for label, prior in priors.items():
        kind, _, inside = str(label).removesuffix("]").partition("[")
        response, _, rest = inside.partition(": ")
        if response in names:
            sorted_out.setdefault(response, {})[f"{kind}[{rest}]" if rest else kind] = prior
        elif label not in names:
            sorted_out[label] = prior
    return sorted_out


def _own_options(names: list[str], family: Any, given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each response's options. One value goes to those that can have it, or else to all."""
    own: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, value in ({"family": family} | given).items():
        if not isinstance(value, Mapping):
            able = [name for name in names if _can_have(own[name].get("family"), key)]
            value = dict.fromkeys(able or names, value)
        for name, each in value.items():
            if name not in names:
                raise InputError(
                    f"{key} names {name!r}, which is no response. {suggest(name, names)}"
                )
            own[name] |= {} if each is None else {key: each}
    return own


def _can_have(family: Any, option: str) -> bool:
    response = FAMILIES.get(family or "gaussian") if isinstance(family, str | None) else family
    if option in ("exposure", "trials"):
        return getattr(response, "size_name", None) == option
    if option == "link":
        return getattr(response, "name", None) == "binomial"
    is_for_any = option in ("family", "nugget", "extra_terms")
    return is_for_any or not getattr(response, "has_latent_field", False)


def _marginal(
    name: str, formula: str, table: pd.DataFrame, options: dict[str, Any], saved: Conventions | None
) -> SpatialModel:
    if shared := set(SHARED_BY_ALL) & set(options["priors"] or ()):
        raise InputError(
            f"The responses share their covariance, so {name!r} has no {shared.pop()} of its own. "
            "Give phi[1] or B[1] beside the responses' priors."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The response is missing", SkewfieldWarning)
        try:
            declare: Any = partial(SavedModel, saved) if saved else SpatialModel
            model = declare(formula=formula, data=table, field="gaussian", **options)
        except InputError as error:
            raise InputError(f"For the response {name!r}: {error}") from error
    source = specification_of(model)
    if source.zero_formula or not source.response.is_log_concave:
        raise InputError(
            f"A joint model cannot have the {model.family} family. Use tweedie, negative_binomial "
            f"or zeros=True for {name!r}, or fit it by itself."
        )
    if not source.has_counts:
        source.reader.require_inverse("A joint model")
    if len(source.data.y) < (fewest := len(model.terms) + _FEWEST_SPARE_VALUES):
        raise InputError(
            f"{name!r} has {len(source.data.y)} values, which is too few: with its trend it needs "
            f"{fewest}. Leave it out, or simplify its formula."
        )
    return model
