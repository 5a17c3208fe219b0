"""The models that a choice compares: each a field, a transform, and a way of fitting the trend."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.errors import InputError, SkewfieldWarning, suggest
from skewfield.fields import FIELDS
from skewfield.formula.syntax import parse_formula
from skewfield.inference.methods import METHODS, check_method
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.matrices import least_squares
from skewfield.responses import TRANSFORMS

USUAL_FIELDS = ("gaussian", "fcsn", "nig")
USUAL_TRANSFORMS = (None, "log", "boxcox", "two_power")
_PILE = 0.05  # The share of exact zeros that rounding alone would hardly give.
_PARTS: list[Any] = [*FIELDS.values(), *TRANSFORMS.values()]
_OPTIONAL = {p.name for part in _PARTS for p in part.parameters}


@dataclass(frozen=True)
class Candidate:
    """What sets one model apart from the others. The transform "log" is Box-Cox's at power 0."""

    field: Any
    transform: str | None = None
    is_anisotropic: bool = False
    has_least_squares_trend: bool = False
    is_tweedie: bool = False

    @property
    def name(self) -> str:
        """Such as "boxcox nig"."""
        words = ["least-squares"] * self.has_least_squares_trend
        words += ["anisotropic"] * self.is_anisotropic + ["tweedie"] * self.is_tweedie
        field = getattr(self.field, "name", self.field) or "no field"
        return " ".join(filter(None, [*words, self.transform, field]))

    @property
    def gaussian(self) -> "Candidate":
        """The same over a Gaussian field, if it has a field."""
        return replace(self, field=self.field and "gaussian")


class Candidates:
    """The candidates that apply to some data, and for each of the others the reason.

    Attributes
    ----------
    models : dict of Candidate to SpatialModel
        Those that apply, the simplest first.
    reasons : dict of str to str
        By name, why each of the others does not.
    """

    def __init__(
        self, arguments: dict[str, Any], method: str, method_options: dict[str, Any]
    ) -> None:
        self.method = method
        self.method_options = method_options
        self.models = dict[Candidate, SpatialModel]()
        self.reasons = dict[str, str]()
        self._arguments = arguments = dict(arguments)
        self._priors = dict(arguments.pop("priors", None) or {})
        self.may_try_direction = "anisotropic" not in arguments
        fields = [arguments.pop("field")] if "field" in arguments else USUAL_FIELDS
        self._transforms = (
            [arguments.pop("transform")] if "transform" in arguments else USUAL_TRANSFORMS
        )
        if "zeros" not in arguments:
            arguments["zeros"] = _has_pile_of_zeros(arguments, method)
        for transform in self._transforms:
            for field in fields:
                self.add(Candidate(field, transform))
        if arguments["zeros"] and len(self._transforms) > 1:
            self.add(Candidate(fields[0], is_tweedie=True))
        if not self.models:
            raise InputError(next(iter(self.reasons.values())))
        known = {"beta", *(label for model in self.models.values() for label in model.priors)}
        if unused := sorted(self._priors.keys() & _OPTIONAL - known):
            raise InputError(
                f"No candidate has a parameter {unused[0]!r}. {suggest(unused[0], known)}"
            )

    @property
    def first(self) -> SpatialModel:
        """The simplest model, which reads rows as they all do."""
        return next(iter(self.models.values()))

    def add(self, candidate: Candidate) -> bool:
        """Add a candidate, or the reason why it does not apply; say which."""
        try:
            with warnings.catch_warnings():  # What there is to say of the data is said once.
                if self.models:
                    warnings.simplefilter("ignore", SkewfieldWarning)
                model = self._build(candidate)
                check_method(model, method_for(model, self.method), self.method_options)
        except InputError as error:
            self.reasons[candidate.name] = str(error)
            return False
        self.models[candidate] = model
        return True

    def add_least_squares_trends(self) -> None:
        """Add a twin with slopes by least squares, for each plain candidate of a known scale."""
        model = specification_of(self.first)
        has_own_priors = any(label.startswith("beta") for label in self._priors)
        if has_own_priors or model.latent_size or not set(model.coefficients) - {"Intercept"}:
            return
        plainest = next(iter(self.models)).field
        for candidate in list(self.models):
            if candidate.field == plainest and candidate.transform in (None, "log"):
                self.add(replace(candidate, has_least_squares_trend=True))

    def specification(self, candidate: Candidate, rows: pd.DataFrame | None) -> Specification:
        """Return any candidate on all the data, or learnt afresh from some rows."""
        with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
            whole = specification_of(self.models.get(candidate) or self._build(candidate))
        if rows is None:
            return whole
        part = whole.on(rows)
        if candidate.has_least_squares_trend:
            part = whole.on(rows, _least_squares_slopes(part))
        part.reader.design.extend_splines()
        return part

    def _build(self, candidate: Candidate) -> SpatialModel:
        is_logarithm = candidate.transform == "log"
        transform = "boxcox" if is_logarithm else candidate.transform
        has_intercept_prior = {"beta", "beta[Intercept]"} & set(self._priors)
        if (
            (transform or candidate.is_tweedie)
            and len(self._transforms) > 1
            and has_intercept_prior
        ):
            raise InputError("The prior for the intercept would mean something else under it.")
        parts = FIELDS.get(candidate.field, candidate.field), TRANSFORMS.get(transform or "")
        own = {each.name for part in parts for each in getattr(part, "parameters", ())}
        priors = {k: prior for k, prior in self._priors.items() if k in own or k not in _OPTIONAL}
        priors |= {"power": 0.0} if is_logarithm else {}
        arguments = dict(self._arguments, field=candidate.field)
        arguments["transform"] = transform
        arguments |= {"anisotropic": True} if candidate.is_anisotropic else {}
        arguments |= {"family": "tweedie", "zeros": False} if candidate.is_tweedie else {}
        model = SpatialModel(priors=priors, **arguments)
        if candidate.has_least_squares_trend:
            slopes = _least_squares_slopes(specification_of(model))
            return SpatialModel(priors=priors | slopes, **arguments)
        return model


def method_for(model: SpatialModel, method: str) -> str:
    """Return the method for one candidate: a Tweedie model's maximum likelihood is `laplace`."""
    return "laplace" if method == "ml" and model.family == "tweedie" else method


def arguments_of(model: SpatialModel) -> dict[str, Any]:
    """Return a model's arguments, without those that a choice settles."""
    source = specification_of(model)
    arguments = source.settings.as_keywords() | {"data": source.table}
    arguments["priors"] = source.given_priors
    unsettled = ["transform", *(k for k in ("zeros", "anisotropic") if not arguments[k])]
    unsettled += ["field"] * (model.field in USUAL_FIELDS)
    return {name: value for name, value in arguments.items() if name not in unsettled}


def _least_squares_slopes(model: Specification) -> dict[str, float]:
    data = model.data
    response = model.continuous.modelled(data.per_size, model.parameters.fixed.response)
    found = least_squares(data.covariates, response - data.offset).tolist()
    pairs = zip(model.coefficients, found, strict=True)
    return {f"beta[{term}]": value for term, value in pairs if term != "Intercept"}


def _has_pile_of_zeros(arguments: dict[str, Any], method: str) -> bool:
    """Say whether the candidates should give zeros a point mass, and warn of the pile."""
    name, *others = parse_formula(arguments["formula"]).response.uses
    if others or arguments.get("family", "gaussian") != "gaussian":
        return False
    column = columns.select(columns.as_frame(arguments["data"]), [name])[name]
    values = pd.to_numeric(column, errors="coerce").dropna()
    count = np.sum(values == 0)
    if count < max(3, _PILE * len(values)) or (values < 0).any():
        return False
    is_able = method not in METHODS or "counts" not in METHODS[method].needs
    cure = (
        "Every candidate has zeros=True, or is a Tweedie model."
        if is_able
        else "A sampler could fit zeros=True."
    )
    message = f"{name!r} is exactly zero in {count:,} of {len(values):,} rows, and never negative."
    warnings.warn(f"{message} {cure}", SkewfieldWarning, stacklevel=4)
    return is_able
