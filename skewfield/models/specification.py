"""A model as the rest of the package sees it: its data, its parts and their parameters."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import Covariance, as_kernel
from skewfield.covariance.extended import covariance_for
from skewfield.data import columns
from skewfield.data.cells import is_blank
from skewfield.data.geography import is_in_degrees
from skewfield.data.reprojection import warn_if_other_crs
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.fields import GaussianField, IndependentField, as_field
from skewfield.formula.syntax import ParsedFormula, parse_formula
from skewfield.latent import Block, CountRows, GaussianRows, LatentSystem, RowLikelihood
from skewfield.latent.blocks import Noise
from skewfield.latent.field_blocks import (
    FieldBlock,
    MeasuredFieldBlock,
    NoFieldBlock,
    SmoothFieldBlock,
)
from skewfield.latent.solver import LatentSolver, smooth_block, suits_latent_solver
from skewfield.latent.sparse import has_cheap_factor
from skewfield.models.base import Model
from skewfield.models.censoring import Censoring
from skewfield.models.conventions import Conventions, learn_conventions
from skewfield.models.coordinates import Coordinates
from skewfield.models.default_priors import coefficient_priors, paper_priors
from skewfield.models.known_errors import new_errors
from skewfield.models.lab_sheet import LabSheet
from skewfield.models.observations import Observations, RowReader
from skewfield.models.plan import Density, Factorisations, Integrated, Plan
from skewfield.models.separation import find_separation
from skewfield.models.settings import Settings
from skewfield.models.suspect_rows import warn_of_suspect_rows
from skewfield.models.zero_parts import (
    hurdle_settings,
    prefixed,
    split_by_part,
    with_zeros_marked,
    zero_formula_of,
)
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import least_squares
from skewfield.numerics.reuse import reused
from skewfield.parameters import Parameters, Scales, Values, by_label, declared_by, default_prior
from skewfield.responses import Continuous, LatentFamily, Quantity, Rows
from skewfield.solvers import Solver, TabulatedSolver
from skewfield.solvers.vecchia.graph import Graph
from skewfield.solvers.vecchia.solver import VecchiaSolver
from skewfield.space import MAX_DENSE_SITES, Sites, distinct_rows, repeated_rows
from skewfield.terms.lattice import FieldOnLattice

_BUDGET_PER_SITE = 1.5e5
"""The multiplications that a sparse factor may take. Beyond them, iteration is quicker."""
_BUDGET_OF_TIED_FIELDS = 3e10
"""Iteration takes each field by itself, and so is slow where the rows tie two together."""
_MOST_QUICKLY_EXACT = 700
_LATENT_DRAWS = 250
"""Each draw of latent values has its own kriging means, so a map mixes at least this many."""


class Specification(Model):
    """A trend, some terms, a field and one response, checked against a table.

    Attributes
    ----------
    settings : Settings
        With every default filled in.
    covariance, field, response, terms
        The parts. With no field, σ is a continuous response's own sd.
    coefficients : list of str
        Their names.
    reader, data, parameters
        What reads rows; the fitted rows as arrays; and the parts' parameters with their priors.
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
        self.response = settings.response()
        self.has_field = settings.field is not None
        self.field = GaussianField() if settings.field is None else as_field(settings.field)
        self.kernel = settings.kernel = as_kernel(settings.kernel)
        settings.nugget = settings.has_nugget(self.response, priors.get("nugget"))
        settings.require_that_the_field_allows_them(self.field)
        self._read_rows(columns.as_frame(data).copy(), conventions)

        self.sites = self.data.sites
        self.places = self.reader.places
        self.times = self.reader.times
        self.crs = settings.crs
        self.trend = self.data.trend
        self.terms = self.reader.terms
        self.coefficients = self.reader.design.names
        self.has_counts = self.response.has_latent_field
        self.has_limits = bool(self.data.hidden.size)
        self.traits = frozenset({*self.field.traits, *self.response.traits})
        self.in_brief = self.response.kind + f" over the {self.field.name} field" * self.has_field
        self.tolerated_divergences = self.response.tolerated_divergences
        self.latent_size = (
            len(self.sites) * self.has_field if self.has_counts else self.data.hidden.size
        )
        self.covariance = Covariance(self.kernel)
        if self.has_field:
            self.covariance = covariance_for(self.kernel, self.sites, settings.metric(self.sites))
        if settings.lattice is not None:
            self._place_on_lattice(settings.lattice)
        self.neighbours = settings.given_neighbours() or self._usual_neighbours()
        self.parts = self.covariance, self.field, self.response, self.terms
        absent = self._absent_parameters()
        self.parameters = Parameters(
            self.coefficients, self.parts, self._priors(absent), self.reader.columns, absent
        )
        if settings.errors and settings.transform and not self.conventions.is_from_format_3:
            start = self.parameters.fixed.copy()
            start.response[:] = self.response.starting_values(self.data)
            self.data.error_powers = self.parameters.with_fixed(start).response
        is_noiseless = self.fixed_nugget == 0 and not settings.errors
        if is_noiseless and (repeats := repeated_rows(self.sites.points)).size:
            raise InputError(
                f"Sites are repeated in {name_rows(self.data.index[repeats])}, which a field with "
                "no nugget cannot fit. Remove any row that was entered twice. For true replicates, "
                "use nugget=True or average them."
            )
        self.separation = find_separation(self.data, self.response, self.parameters)
        self._graphs: list[Graph] = []
        if self.response.is_hurdle:
            self.zero_part = self._model_of_zeros()
        self._warn()

    def _model_of_zeros(self) -> "Specification":
        settings = hurdle_settings(self.settings, str(self.zero_formula))
        rows = with_zeros_marked(self.table[self.is_observed], self.data.y)
        priors = split_by_part(self.given_priors)[1]
        with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):  # Said once.
            try:
                zero_part = Specification(settings, rows, priors, False, self.conventions)
            except InputError as error:
                raise InputError(f"In the zero part: {error}") from error
        if zero_part.separation:
            message = f"In the zero part: {zero_part.separation}"
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        return zero_part

    @property
    def priors(self) -> dict[str, Any]:
        """Each parameter's prior or fixed value, with those of any zero part."""
        return self.parameters.priors | prefixed(self.zero_part.priors if self.zero_part else {})

    def _read_rows(self, table: pd.DataFrame, conventions: Conventions | None) -> None:
        settings = self.settings
        self.table = table
        parsed = parse_formula(settings.formula, not (conventions and conventions.is_from_format_3))
        self.zero_formula = zero_formula_of(settings, self.response, parsed)
        zeros = parse_formula(self.zero_formula) if self.zero_formula else None
        settings.read_adjacency(parsed, zeros)
        size = settings.size_column(self.response)
        places = Coordinates.of(settings.coords, settings.lonlat, is_optional=not self.has_field)
        places = places.in_table(table, parsed.response.uses)
        used = [*parsed.response.uses, *parsed.trend.uses, *places.names, *filter(None, [size])]
        used += settings.named_columns(self.response, places.names)
        used += [name for term in (*parsed.terms, *settings.extra_terms) for name in term.columns]
        if zeros:
            used += [*zeros.covariates, *(name for term in zeros.terms for name in term.columns)]
        self.frame = columns.select(table, dict.fromkeys([*used, *parsed.covariates]))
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
        rows = self.observed_frame
        if results:
            is_plain = all(each.is_column for each in parsed.response.expressions.values())
            is_transformed = bool(settings.transform) or not is_plain
            censoring = Censoring(sheet, rows, settings.zeros, is_transformed)
        self.reader = RowReader(
            parsed, places, self.response, size, rows, censoring, self.conventions
        )
        field = self.field if self.has_field else None
        self.reader.learn_terms(
            parsed, settings.extra_terms, rows, field, self.kernel, settings.adjacency
        )
        if zeros:
            self.reader.learn_zeros(zeros, rows)
            self.response = self.reader.family
        if settings.transform and self.reader.is_transformed:
            raise InputError(
                f"The formula already transforms the response, as {self.reader.response_name}. "
                "Give it a plain column, or leave transform out."
            )
        self.data = Observations(self.reader, rows, settings.errors, self.conventions)
        settings.coords = places.names
        settings.lonlat = places.lonlat
        settings.crs = self._crs()

    def _place_on_lattice(self, nodes: int) -> None:
        self.settings.require_that_a_lattice_allows_them(self.has_counts, self.has_limits)
        if further := [term.name for term in self.terms if term not in self.terms.effects]:
            raise InputError(f"{further[0]} cannot stand beside a lattice. Use neighbours=.")
        self.lattice = FieldOnLattice(self.row_places, nodes, self.field, self.covariance)
        self.latent_size = self.lattice.lattice.size

    @property
    def is_binary(self) -> bool:
        """Whether the data are successes, with one trial at each site."""
        data = self.data
        return self.response.size_name == "trials" and bool(data.by_site(data.sizes).max() == 1)

    @property
    def row_places(self) -> Array:
        """Where each fitted row is, without its time."""
        return self.sites.places[self.data.site_of]

    @property
    def is_measured(self) -> Array:  # type: ignore[override]
        """Which rows are the exact value of a continuous response."""
        return self.data.is_measured & (not self.has_counts)

    @cached_property
    def system_size(self) -> int:  # type: ignore[override]
        """How many values the fields and the effects have."""
        own = len(distinct_rows(self.sites.points)[0]) if self.has_field else 0
        return own + sum(term.size for term in self.terms)

    @cached_property
    def plan(self) -> Plan:  # type: ignore[override]
        """The choices that follow from the model alone."""
        draws = max(self.response.default_draws, _LATENT_DRAWS if self.latent_size else 0)
        return Plan(
            neighbours=self.neighbours,
            density=self.density_of_the_field() if self.has_own_density else None,
            posterior="lattice" if self.lattice else "draws",
            draws_to_mix=draws,
        )

    @property
    def has_own_density(self) -> bool:
        """Whether the response, less its trend and effects, is one field that has a density."""
        is_one_field = len(self.terms.effects) == len(self.terms)
        return self.has_field and is_one_field and not (self.settings.errors or self.lattice)

    def approximated(self) -> "Specification | None":
        """Return the same with neighbours, if it is exact and they would make it much quicker."""
        is_dear = self.has_field and len(self.sites) > _MOST_QUICKLY_EXACT
        if self.neighbours or self.lattice or not (is_dear and self.field.is_gaussian):
            return None
        other = copy(self)
        other.neighbours = self.field.usual_neighbours
        other.zero_part = self.zero_part and self.zero_part.approximated()
        vars(other).pop("plan", None)
        return other

    def density_of_the_field(self) -> Density:
        """Return how the main field's density is best computed, which its sites alone decide."""
        if not self.neighbours:
            return "dense"
        has_noise = self.field.is_gaussian and not self.has_counts and self.fixed_nugget != 0
        return "latent vecchia" if has_noise and suits_latent_solver(self.graph) else "vecchia"

    def usual_factorisation(self) -> Factorisations:
        """Return the dense factorisation for an exact field, or else the quicker of the others."""
        if not self.response.is_log_concave:  # The other two need every row's weight positive.
            return "whitened" if self.has_field and not self.neighbours else "sparse"
        if not self.neighbours:
            return "dense" if self.has_field else "sparse"
        graph = self.graph if self.has_counts else self.graph.distinct[0]
        budget = _BUDGET_PER_SITE * len(graph.sites)
        if len(self.terms.effects) < len(self.terms):
            budget = max(budget, _BUDGET_OF_TIED_FIELDS)
        is_cheap = has_cheap_factor(graph, budget)
        return "sparse" if is_cheap else "iterative"

    def system(self, integrates: Integrated = "effects", rows: Rows | None = None) -> LatentSystem:
        """Return its latent system, for its own rows or for other responses at them."""
        rows = rows or self.data
        field = self._field_block()
        blocks = [*self._coefficients_block(integrates), *self.term_blocks(integrates), field]
        likelihood = partial(self._likelihood_beside, field, rows)
        return LatentSystem(blocks, likelihood, rows.trend, self._factoriser())

    def term_blocks(
        self,
        integrates: Integrated,
        positions: Values | None = None,
        more: pd.DataFrame | None = None,
    ) -> list[Block]:
        """Return the terms' blocks, over its own rows and any `more`.

        `positions` has where its parameters are, if they are part of a longer vector.
        """
        positions = self.parameters.fixed.positions() if positions is None else positions
        blocks = []
        for term in self.terms:
            if integrates != "fields" or term.name not in self.terms.spans:
                placement = self.terms.placement(term, positions, self.plan.neighbours)
                blocks += (
                    [term.block(placement)] if more is None else term.blocks_with(more, placement)
                )
        return blocks

    def has_response(self, frame: pd.DataFrame) -> Array:
        """Mark the rows of any table that have the response, or a limit for it."""
        reader = self.reader
        if not columns.has_column(frame, reader.response_columns[0]):
            return np.zeros(len(frame), dtype=bool)
        if reader.censoring:
            return np.asarray(reader.censoring.sheet.has_result(frame))
        return ~np.asarray(is_blank(columns.column(frame, reader.response_columns[0])))

    def rows_with(self, more: pd.DataFrame) -> Rows:
        """Return the fitted rows followed by some more, without the terms' loading."""
        data, reader = self.data, self.reader
        sides = reader.sides(more)
        errors = data.errors
        if errors is not None:
            stated = new_errors(more, self.settings.errors)
            errors = np.append(errors, stated * reader.slope_at(reader.original(more)))
        count = len(data.y) + len(more)
        return Rows(
            np.append(data.y, reader.response(more)),
            np.append(data.sizes, reader.sizes(more)),
            np.vstack([data.design, reader.design_at(more)]),
            np.arange(count),
            count,
            hidden=np.append(data.hidden, len(data.y) + np.flatnonzero(sides)),
            sides=np.append(data.sides, sides[sides != 0]),
            errors=errors,
            doubtful=data.doubtful,
            error_powers=data.error_powers,
        )

    def _field_block(self) -> FieldBlock | NoFieldBlock:
        if not self.has_field:
            return NoFieldBlock(len(self.data.y))
        if self.has_counts:
            return FieldBlock(self.solver(), self.data.site_of)
        if self.plan.factorisation == "measured":
            return MeasuredFieldBlock(VecchiaSolver(self.graph), self.data.site_of)
        if self.plan.neighbours:
            return smooth_block(self.graph)
        first, place_of = distinct_rows(self.sites.points)
        return SmoothFieldBlock(Solver(self.sites.take(first), self.covariance), place_of)

    def _likelihood_beside(
        self, field: FieldBlock | NoFieldBlock, rows: Rows, values: Values
    ) -> RowLikelihood:
        return self.row_likelihood(rows, values, field.noise(values), values.sigma)

    def row_likelihood(
        self, rows: Rows, values: Values, noise: Noise, spread: float
    ) -> RowLikelihood:
        """Return the likelihood of some rows, given what their field leaves to them."""
        if self.has_counts:
            return CountRows(self.family, rows, values, self.has_field)
        return GaussianRows(self.continuous, rows, values, noise, spread)

    def starting_values(self) -> Values:
        """Return values from a fit with no field, which keep any that are fixed."""
        return self.rough_fit()[0]

    def rough_fit(self) -> tuple[Values, Array]:
        """Return the `starting_values`, and the rough field that they leave."""
        parameters = self.parameters
        values = parameters.fixed.copy()
        values.response[:] = self.response.starting_values(self.data)
        values = parameters.with_fixed(values)
        residual = self.response.fit_without_field(self.data, values, parameters.free_beta)
        if self.has_field:
            values.covariance[:] = self.covariance.starting_values(self.sites, residual)
        values.terms[:] = [start for term in self.terms for start in term.starting_values(values)]
        values.law[:] = self.field.starting_values(residual)[0]
        return parameters.with_fixed(values), residual

    def spreads(self, values: Values) -> Array:
        """Return σ for every row."""
        return np.full(len(self.data.y), values.sigma)

    def boundaries(self, values: Values) -> dict[str, str]:
        """Return, by label, what each estimate tends to if it has run to the edge of its range."""
        edges = self.response.boundaries(values) | self.field.boundaries(values.law)
        edges |= self.covariance.boundaries(self.sites, values.covariance)
        for term, own in self.terms.with_own(values):
            edges |= term.boundaries(own, values)
        return {label: edges[label] for label in self.parameters.free_priors if label in edges}

    def unidentified(self, values: Values) -> list[str]:
        """Return the labels that have no standard error at these estimates."""
        edges = self.boundaries(values)
        shapes = []
        if "sigma" in edges:  # With no field left, nothing that shapes it is identified.
            shapes = [*self.covariance.parameters, *self.field.parameters]
        elif edges and self.covariance.is_degenerate(self.sites, values.covariance):
            shapes = [*self.covariance.parameters]
        return [*edges, *(each.name for each in shapes)]

    def second_start(self, first: Values, last: Values) -> Values | None:
        """Try less dispersion, which can pass for a short range and send the range a scale up."""
        growth = self.covariance.range(last.covariance) / self.covariance.range(first.covariance)
        if not (growth > 10 and self.has_counts and first.response.size):
            return None
        again = last.copy()
        again.sigma = first.sigma
        again.response[:] = self.family.less_dispersed(first.response)
        again.covariance[0] = first.covariance[0]
        return again

    @property
    def graph(self) -> Graph:
        """The sites that each is conditioned on, in Vecchia's approximation."""
        if not self._graphs:  # A list, so that the model shares it with its planned copies.
            neighbours = self.neighbours or self.field.usual_neighbours
            build = partial(self.graph_of, self.sites, np.arange(len(self.sites)), neighbours)
            key = "graph", neighbours, self.covariance.key
            # Unless the covariance is plain, the order may depend on the response.
            is_reusable = self.covariance.is_plain
            self._graphs.append(reused(self.sites.points, key, build) if is_reusable else build())
        return self._graphs[0]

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
        if self.plan.neighbours:
            is_latent = self.plan.density == "latent vecchia"
            return (LatentSolver if is_latent else VecchiaSolver)(self.graph, basis)
        if tolerance is None or not self.covariance.is_plain:
            return Solver(self.sites, self.covariance, basis)
        settings = self.fixed_nugget, tolerance, self.field.is_gaussian
        return TabulatedSolver(self.sites, self.covariance, basis, *settings)

    def standardised_field(self, values: Values, latent: Array | None) -> Array:
        """Return w at the fitted sites, under one draw."""
        return self.response.field_at_sites(self.data, values, latent) / values.sigma

    @property
    def targets(self) -> dict[str, str]:
        """What can be predicted, by each of its names."""
        own = {k: v for k, v in self.response.targets.items() if k != "field" or self.has_field}
        return own | {name: name for name in self.terms.names}

    def is_a_term(self, target: str) -> bool:
        """Say whether a target is the main field or another term, by itself."""
        return target == "field" or target in self.terms.names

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
            settings = replace(self.settings)
            priors = self.given_priors | dict(fixed or {})
            return Specification(settings, data, priors, self.is_from_paper, self.conventions)

    def without(self, is_held_out: Array) -> "Specification":
        """Return the model learnt from all but some of its fitted rows, which it can predict."""
        rows = self.observed_frame
        training = self.on(rows[~is_held_out])
        training.reader.design.extend_splines()
        training.reader.design_at(rows[is_held_out])
        return training

    def _usual_neighbours(self) -> int | None:
        is_large = self.has_field and len(self.sites) > MAX_DENSE_SITES
        has_roots = isinstance(self.field, IndependentField)
        return self.field.usual_neighbours if is_large and has_roots and not self.lattice else None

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

    def _crs(self) -> str | None:
        given = self.settings.crs
        lonlat = self.settings.lonlat
        if not self.settings.coords:
            return None
        raw = self.reader.places.raw(self.table)
        own = columns.crs_of(self.table, raw)
        own = (
            None if lonlat and is_in_degrees(own) is False else own
        )  # It has been converted since.
        crs = str(given) if given else own or ("EPSG:4326" if lonlat else None)
        warn_if_other_crs("The rows", own, "crs puts them", crs, raw)
        return crs

    def _absent_parameters(self) -> dict[str, float]:
        """Return values for the parameters that the model lacks. With no field, all is nugget."""
        if self.has_field:
            return {} if self.settings.nugget else {"nugget": 0.0}
        return {"phi": 1.0, "nugget": 1.0} | ({"sigma": 1.0} if self.has_counts else {})

    @property
    def scales(self) -> Scales:
        """The sizes in the data that default priors follow."""
        return Scales(
            *self.response.scales(self.data),
            self.sites.spacing,
            self.sites.extent,
            *self.sites.time_scales,
            is_latent=self.response.has_latent_field,
            level=float(np.abs(np.delete(self.data.y, self.data.doubtful)).mean()),
        )

    def _priors(self, absent: Mapping[str, float]) -> dict[str, Any]:
        scales = self.scales
        priors = coefficient_priors(self.data.covariates, self.coefficients, scales)
        declared = [each for each in declared_by(*self.parts) if each.name not in absent]
        priors |= {each.name: default_prior(each, scales) for each in declared}
        priors |= paper_priors(scales) if self.is_from_paper else {}
        given = dict(self.given_priors)
        if self.response.is_hurdle:
            given = split_by_part(given)[0]
        elif self.reader.inflation:
            given = self.reader.inflation.spread(given)
        if self.has_field and "nugget" in absent:
            given.pop("nugget", None)  # It can only have been zero.
        return priors | by_label(given, self.coefficients, list(priors))

    def _warn(self) -> None:
        warn_of_suspect_rows(self.reader, self.data, self.table[self.is_observed])
        if self.separation:
            message = f"{self.separation} Only the prior bounds its coefficient."
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        if self.has_field:
            self.reader.places.hint_at_degrees(self.sites.places, self.settings.crs)
        if len(missing := self.frame.index[~self.is_observed]):
            warnings.warn(
                f"The response is missing in {name_rows(missing)}, which the fit leaves out. "
                "fit.predict() with no arguments predicts it there.",
                SkewfieldWarning,
                stacklevel=4,
            )


def one_response(model: Model) -> Specification:
    """Return a model as what it must be where its plan uses the field's own density."""
    assert isinstance(model, Specification)
    return model
