"""A model as the rest of the package sees it: its data, its parts and their parameters."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import (
    MAX_DENSE_SITES,
    Kernel,
    Sites,
    as_kernel,
    repeated_rows,
)
from skewfield.covariance.extended import covariance_for
from skewfield.covariance.kernels import Matern
from skewfield.data import columns
from skewfield.data.cells import is_blank
from skewfield.data.geography import is_in_degrees, is_latitude_first, unwrapped
from skewfield.data.polygons import Survey
from skewfield.data.reprojection import warn_if_other_crs
from skewfield.errors import InputError, SkewfieldWarning, choose, name_rows, whole_number
from skewfield.fields import Field, IndependentField, as_field
from skewfield.formula.syntax import ParsedFormula, parse_formula
from skewfield.latent.solver import gaussian_solver
from skewfield.models.censoring import Censoring
from skewfield.models.conventions import Conventions, learn_conventions
from skewfield.models.coordinates import Coordinates
from skewfield.models.default_priors import coefficient_priors, paper_priors
from skewfield.models.features import FEATURES, refuse_clashes
from skewfield.models.known_errors import new_errors
from skewfield.models.lab_sheet import LabSheet
from skewfield.models.observations import Observations, RowReader
from skewfield.models.separation import find_separation
from skewfield.models.suspect_rows import warn_of_suspect_rows
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import least_squares
from skewfield.numerics.reuse import reused
from skewfield.parameters import Parameters, Scales, Values, by_label, declared_by
from skewfield.responses import FAMILIES, TRANSFORMS, Continuous, LatentFamily, Quantity, Response
from skewfield.solvers import Solver, TabulatedSolver
from skewfield.solvers.vecchia.graph import Graph
from skewfield.solvers.vecchia.solver import VecchiaSolver

MOST_NEIGHBOURS = 100


@dataclass
class Settings:
    """`SpatialModel`'s arguments, other than the data and the priors."""

    formula: str
    coords: Any
    family: str | Response
    field: str | Field
    kernel: Any
    nugget: bool | None
    exposure: str | None
    trials: str | None
    lonlat: bool
    crs: str | None
    transform: str | Response | None = None
    censored: str | None = None
    zeros: bool = False
    anisotropic: bool = False
    time: str | None = None
    neighbours: int | None = None
    time_format: str | None = None
    detection_limit: str | float | None = None
    errors: str | None = None

    def as_keywords(self) -> dict[str, Any]:
        """Return them as `SpatialModel` takes them."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


class Specification:
    """A trend, a field and a response, checked against a table.

    Attributes
    ----------
    settings : Settings
        With every default filled in.
    covariance, field, response
        The parts.
    table, frame : DataFrame
        The user's whole table, and the columns that the model uses.
    is_observed : ndarray of bool
        Which of their rows have a response.
    reader, data, parameters
        What reads rows; the fitted rows as arrays; and the parts' parameters with their priors.
    separation : str or None
        What to say if some covariates predict some counts perfectly.
    """

    def __init__(
        self,
        settings: Settings,
        data: Any,
        priors: Mapping[str, Any],
        is_from_paper: bool = False,
        conventions: Conventions | None = None,
    ) -> None:
        self.settings = settings
        self.given_priors = dict(priors)
        self.is_from_paper = is_from_paper
        family = settings.family
        field = settings.field
        self.response = (
            family if isinstance(family, Response) else choose(FAMILIES, family, "family")
        )
        self.field = as_field(field)
        if settings.transform is not None:
            self.response = self._transformed(settings.transform)
        self.kernel: Kernel = as_kernel(settings.kernel)
        settings.kernel = self.kernel
        settings.nugget = self._has_nugget(settings.nugget)

        parsed = parse_formula(settings.formula, not (conventions and conventions.is_from_format_3))
        self.table = columns.as_frame(data).copy()
        size = self._size_column()
        places = Coordinates.of(settings.coords, settings.lonlat)
        used = [*parsed.response.uses, *parsed.trend.uses, *places.names]
        used += filter(None, [size, *self._named_columns(places)])
        used += [name for group in parsed.groups for name in group.columns]
        used += parsed.covariates
        self.frame = columns.select(self.table, dict.fromkeys(used))
        results = self._results_column(parsed)
        self.conventions = conventions or learn_conventions(
            self.frame, results, settings.censored, settings.time, settings.time_format
        )
        places = places.over_time(settings.time, self.conventions.time)
        self.is_observed = ~np.any([is_blank(self.frame[k]) for k in parsed.response.uses], axis=0)
        censoring = None
        if results:
            sheet = LabSheet(results, settings.censored, settings.detection_limit, self.conventions)
            self.is_observed = sheet.has_result(self.frame)
        if (count := self.is_observed.sum()) < 2:
            raise InputError(f"A model needs two rows with a response; there are {count}.")
        if results:
            is_plain = all(each.is_column for each in parsed.response.expressions.values())
            is_transformed = bool(settings.transform) or not is_plain
            censoring = Censoring(sheet, self.observed_frame, settings.zeros, is_transformed)
        self.reader = RowReader(
            parsed, places, self.response, size, self.observed_frame, censoring, self.conventions
        )
        if settings.transform and self.reader.is_transformed:
            raise InputError(
                f"The formula already transforms the response, as {self.reader.response_name}. "
                "Give it a plain column, or leave transform out."
            )
        self.data = Observations(
            self.reader, self.observed_frame, settings.errors, self.conventions
        )
        self.sites = self.data.sites
        self.coefficients = self.reader.design.names
        settings.coords = places.names
        settings.lonlat = places.lonlat
        settings.crs = self._crs()

        if settings.anisotropic and len(places.names) != 2:
            raise InputError("anisotropic=True needs two coordinates.")
        self.covariance = covariance_for(self.kernel, self.sites, settings.anisotropic)
        self.groups = self.reader.groups
        self.fields = self.reader.fields
        self.neighbours = self._neighbours()
        self.parts = self.covariance, self.field, self.response, self.groups, self.fields
        self.parameters = Parameters(
            self.coefficients, self.parts, self._resolve_priors(), self.reader.columns
        )
        if settings.errors and settings.transform and not self.conventions.is_from_format_3:
            start = self.parameters.fixed.copy()
            start.response[:] = self.response.starting_values(self.data)
            self.data.error_powers = self.parameters.with_fixed(start).response
        refuse_clashes(self.features, self.field)
        is_noiseless = self.fixed_nugget == 0 and not settings.errors
        if is_noiseless and (repeats := repeated_rows(self.sites.points)).size:
            raise InputError(
                f"Sites are repeated in {name_rows(self.data.index[repeats])}, which a field with "
                "no nugget cannot fit. Remove any row that was entered twice. For true replicates, "
                "use nugget=True or average them."
            )
        self.separation = find_separation(self.data, self.response, self.parameters)
        self._warn()

    @property
    def is_binary(self) -> bool:
        """Whether the data are successes, with one trial at each site."""
        data = self.data
        return self.response.size_name == "trials" and bool(data.by_site(data.sizes).max() == 1)

    @property
    def observed_frame(self) -> pd.DataFrame:
        """The rows of `frame` that have a response."""
        return self.frame[self.is_observed]

    @property
    def survey(self) -> Survey:
        """Where the data are, for polygons to be moved to."""
        places = self.reader.places
        raw = places.raw(self.frame)
        if places.lonlat:
            raw[:, 0] = unwrapped(raw[:, 0])
        centre = (raw.min(axis=0) + raw.max(axis=0)) / 2
        return Survey(self.settings.crs, centre, is_latitude_first(places.names))

    @property
    def features(self) -> dict[str, str]:
        """What the model has that not every method allows, and how messages name it."""
        is_counts = self.response.has_latent_field
        asked = self.settings.neighbours
        present = {
            "censoring": self.data.hidden.size,
            "anisotropy": self.settings.anisotropic,
            "smoothness": self.kernel == Matern(),
            "time": self.settings.time,
            "groups": self.groups,
            "neighbours": self.neighbours and not is_counts,
            "count neighbours": asked and is_counts,  # Unasked, the pairwise methods need none.
            "censored neighbours": self.neighbours and self.data.hidden.size,
            "errors": self.settings.errors,
            "field terms": self.fields,
            "latent beside those": self.has_several_parts and (self.latent_size or self.groups),
        }
        return {key: FEATURES[key] for key, is_present in present.items() if is_present}

    @property
    def latent_size(self) -> int:
        """How many values a draw keeps beside its parameters: a latent field's, or hidden ones."""
        return len(self.sites) if self.response.has_latent_field else self.data.hidden.size

    @property
    def has_several_parts(self) -> bool:
        """Whether further fields or known errors stand beside the one field and its nugget."""
        return bool(self.fields or self.settings.errors)

    @property
    def has_latent_values(self) -> bool:
        """Whether the likelihood is an integral: over fields, hidden values or effects."""
        return bool(self.latent_size or self.groups or self.has_several_parts)

    @property
    def has_unknowns(self) -> bool:
        """Whether anything is left to infer."""
        return bool(self.parameters.free.size or self.latent_size or self.groups)

    @cached_property
    def graph(self) -> Graph:
        """The sites that each is conditioned on, in Vecchia's approximation."""
        neighbours = self.neighbours or self.field.usual_neighbours
        build = partial(self.graph_of, self.sites, np.arange(len(self.sites)), neighbours)
        if not self.covariance.is_plain:  # Its order may then depend on the response.
            return build()
        return reused(self.sites.points, ("graph", neighbours, self.covariance.key), build)

    def graph_of(self, sites: Sites, chosen: Array, neighbours: int) -> Graph:
        """Return the graph of some of the sites."""
        return Graph(sites, self.covariance, neighbours, self._reference, self._rough_field[chosen])

    @cached_property
    def _rough_field(self) -> Array:
        data = self.data
        rough = self.response.empirical_predictor(data) - data.offset
        rough = rough - data.covariates @ least_squares(data.covariates, rough)
        return data.by_site(rough) / np.bincount(data.site_of)

    @cached_property
    def _reference(self) -> Array:
        if not self.sites.has_time:
            return np.ones(len(self.covariance.parameters))
        return self.covariance.starting_values(self.sites, self._rough_field)

    @property
    def family(self) -> LatentFamily:
        """The response, for the methods that take only one with a latent field."""
        assert isinstance(self.response, LatentFamily)
        return self.response

    @property
    def continuous(self) -> Continuous:
        """The response, for the methods that take only a continuous one."""
        assert isinstance(self.response, Continuous)
        return self.response

    @property
    def fixed_nugget(self) -> float | None:
        """The nugget, unless it is estimated."""
        is_free = self.parameters.is_free("nugget")
        return None if is_free else float(self.covariance.nugget(self.parameters.fixed.covariance))

    @property
    def original(self) -> Quantity | None:
        """The response before the formula transformed it, if there is a way back."""
        scale = self.reader.original_scale
        return Quantity(scale.to_original, scale.from_original, scale.growth) if scale else None

    def solver(self, basis: Array | None = None, tolerance: float | None = None) -> Solver:
        """Return a solver: tabulated to a tolerance, which repays many evaluations, or direct."""
        if self.neighbours:
            return self.vecchia_solver(self.graph, basis)
        if tolerance is None or not self.covariance.is_plain:
            return Solver(self.sites, self.covariance, basis)
        settings = self.fixed_nugget, tolerance, self.field.is_gaussian
        return TabulatedSolver(self.sites, self.covariance, basis, *settings)

    def vecchia_solver(self, graph: Graph, basis: Array | None = None) -> VecchiaSolver:
        """Return the solver for a graph. A Gaussian response's nugget is left out of it."""
        has_noise = not self.response.has_latent_field and self.fixed_nugget != 0
        return (gaussian_solver if self.field.is_gaussian and has_noise else VecchiaSolver)(
            graph, basis
        )

    def standardised_field(self, values: Values, latent: Array | None) -> Array:
        """Return w at the fitted sites, under one draw."""
        return self.response.field_at_sites(self.data, values, latent) / values.sigma

    @property
    def targets(self) -> dict[str, str]:
        """What can be predicted, by each of its names."""
        return self.response.targets | {name: name for name in self.fields.names}

    def modelled_errors(self, frame: pd.DataFrame, eta: Array, values: Values) -> Array:
        """Return new rows' known errors on the scale of η, by the slope at their predicted η."""
        errors = new_errors(frame, self.settings.errors)
        if not errors.any():
            return errors
        if scale := self.reader.original_scale:
            return errors * self.reader.slope_at(scale.to_original(eta))
        per_size = self.response.draw(
            eta, np.ones(len(eta)), values.response, np.random.default_rng(0)
        )
        slopes = self.continuous.steepness(per_size, values.response)
        return errors * slopes / self.reader.sizes(frame)

    def on(self, data: pd.DataFrame, fixed: Mapping[str, float] | None = None) -> "Specification":
        """Return the same model on other rows, without repeating its warnings.

        `fixed` holds some more of its parameters at these values.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SkewfieldWarning)
            settings = Settings(**self.settings.as_keywords())
            priors = self.given_priors | dict(fixed or {})
            return Specification(settings, data, priors, self.is_from_paper, self.conventions)

    def _transformed(self, transform: str | Response) -> Response:
        if self.response.has_latent_field:
            raise InputError(
                "transform goes with a continuous response. Other families have a link."
            )
        return (
            transform
            if isinstance(transform, Response)
            else choose(TRANSFORMS, transform, "transform")()
        )

    def _neighbours(self) -> int | None:
        if self.settings.neighbours is None:
            is_large = len(self.sites) > MAX_DENSE_SITES
            has_roots = isinstance(self.field, IndependentField)
            return self.field.usual_neighbours if is_large and has_roots else None
        if whole_number(self.settings.neighbours, "neighbours", least=2) > MOST_NEIGHBOURS:
            raise InputError(f"neighbours is limited to {MOST_NEIGHBOURS}; 20 to 40 is usual.")
        return int(self.settings.neighbours)

    def _named_columns(self, places: Coordinates) -> list[str | None]:
        """Return the columns that `censored`, `time`, `errors` and `detection_limit` name."""
        given = self.settings
        limit = given.detection_limit
        if not isinstance(given.censored, str | None):
            raise InputError("censored takes the name of a column.")
        if not isinstance(given.time, str | None) or given.time in places.names:
            raise InputError("time takes the name of a column that is not among coords.")
        if not isinstance(given.errors, str | None):
            raise InputError("errors takes the name of a column.")
        if given.errors and self.response.has_latent_field:
            raise InputError(
                f"errors goes with a continuous response, not with {self.response.kind}."
            )
        if given.time_format and not given.time:
            raise InputError("time_format goes with a model that has time=.")
        if not (isinstance(limit, str | None) or (isinstance(limit, Real) and np.isfinite(limit))):
            raise InputError("detection_limit takes the name of a column, or a number.")
        return [given.censored, given.time, given.errors, limit if isinstance(limit, str) else None]

    def _results_column(self, parsed: ParsedFormula) -> str | None:
        """Return the response's column, if it is of the kind that can have limits."""
        given = self.settings
        column, *others = parsed.response.uses
        if not (self.response.has_latent_field or others or "text" in parsed.response.uses[column]):
            return column
        if given.censored or given.zeros or given.detection_limit is not None:
            raise InputError(
                "censored, detection_limit and zeros go with a continuous response that is one "
                "column, or an increasing function of one. Counts have zeros already, as Tweedie "
                "amounts do."
            )
        return None

    def _has_nugget(self, nugget: bool | None) -> bool:
        if nugget not in (None, True, False):
            raise InputError("nugget is True, False or None. To fix it: priors={'nugget': 0.1}.")
        given = self.given_priors.get("nugget")
        if nugget is None:
            return given is not None or not self.response.has_latent_field
        if not nugget and given is not None and given != 0:
            raise InputError("nugget=False contradicts the prior given for the nugget. Drop one.")
        return bool(nugget)

    def _size_column(self) -> str | None:
        for name in ("exposure", "trials"):
            if (
                column := getattr(self.settings, name)
            ) is not None and name != self.response.size_name:
                able = " or ".join(f.name for f in FAMILIES.values() if f.size_name == name)
                raise InputError(
                    f"{name} goes with the {able} family, not with {self.response.name}."
                )
            if not isinstance(column, str | None):
                raise InputError(f"{name} takes the name of a column.")
        return self.settings.exposure or self.settings.trials

    def _crs(self) -> str | None:
        given = self.settings.crs
        lonlat = self.settings.lonlat
        raw = self.reader.places.raw(self.table)
        own = columns.crs_of(self.table, raw)
        own = (
            None if lonlat and is_in_degrees(own) is False else own
        )  # It has been converted since.
        crs = str(given) if given else own or ("EPSG:4326" if lonlat else None)
        warn_if_other_crs("The rows", own, "crs puts them", crs, raw)
        return crs

    def _resolve_priors(self) -> dict[str, Any]:
        scales = Scales(
            *self.response.scales(self.data),
            self.sites.spacing,
            self.sites.extent,
            *self.sites.time_scales,
            is_latent=self.response.has_latent_field,
            level=float(np.abs(np.delete(self.data.y, self.data.doubtful)).mean()),
        )
        absent = () if self.settings.nugget else ("nugget",)
        priors = coefficient_priors(self.data.covariates, self.coefficients, scales)
        for each in declared_by(*self.parts):
            priors |= {} if each.name in absent else {each.name: each.prior(scales)}
        priors |= paper_priors(scales) if self.is_from_paper else {}
        given = {label: prior for label, prior in self.given_priors.items() if label not in absent}
        return priors | by_label(given, self.coefficients, list(priors))

    def _warn(self) -> None:
        warn_of_suspect_rows(self.reader, self.data, self.table[self.is_observed])
        if self.separation:
            message = f"{self.separation} Only the prior bounds its coefficient."
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        self.reader.places.hint_at_degrees(self.sites.places, self.settings.crs)
        if len(missing := self.frame.index[~self.is_observed]):
            warnings.warn(
                f"The response is missing in {name_rows(missing)}, which the fit leaves out. "
                "fit.predict() with no arguments predicts it there.",
                SkewfieldWarning,
                stacklevel=4,
            )
