"""Several responses as one model: their rows stacked, over a field that they share."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skewfield.covariance.extended import covariance_for
from skewfield.fields import GaussianField
from skewfield.latent import LatentSystem
from skewfield.latent.blocks import Noise
from skewfield.latent.coregionalised import CoregionalisedBlock, Structure
from skewfield.latent.coregionalised_vecchia import CoregionalisedVecchiaBlock
from skewfield.latent.stacked import OneResponseBlock, StackedPart, StackedRows
from skewfield.models.base import Model
from skewfield.models.plan import Factorisations, Integrated, Plan
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameters, Values, default_prior
from skewfield.responses import Rows
from skewfield.responses.rows import Trend
from skewfield.space import MAX_DENSE_SITES, Sites
from skewfield.terms.coregionalisation import Coregionalisation, Member

USUAL_NEIGHBOURS = 20
SHARED_BY_ALL = "sigma", "phi", "nugget", "nu", "angle", "ratio", "phi_time"
_ABSENT = {"sigma": 1.0, "phi": 1.0, "nugget": 0.0}
"""One field's own parameters, in whose place the shared field has its parts."""


def joint_label(label: str, response: str) -> str:
    """Turn a response's own label into the joint model's, as in beta[zinc: dist] or power[zinc]."""
    kind, bracket, rest = label.partition("[")
    return f"{kind}[{response}: {rest}" if bracket else f"{kind}[{response}]"


class JointSpecification(Model):
    """Each response keeps its own trend, terms and likelihood.

    Parameters
    ----------
    margins : dict of str to Specification
        Each response by itself, on the whole table.
    ranges, priors, neighbours
        The shared field's. A large model with no neighbours takes the usual number.

    Attributes
    ----------
    positions : list of Values
        Where each response's parameters are in the whole vector.
    rows, rows_of, spans : list
        Each response's values; which of the sites they are at; and where they are among all.
    """

    has_field = True
    has_unknowns = True
    latent_size = 0
    in_brief = "these responses"

    def __init__(
        self,
        margins: Mapping[str, Specification],
        ranges: int,
        priors: Mapping[str, Any],
        neighbours: int | None,
    ) -> None:
        self.names = list(margins)
        self.margins = models = list(margins.values())
        self.given_priors = dict(priors)
        first = models[0]
        self.table = first.table
        frame = pd.concat([model.frame for model in models], axis=1)
        self.frame = frame.loc[:, ~frame.columns.duplicated()]
        self.is_observed = np.any([model.is_observed for model in models], axis=0)
        self.places, self.times, self.crs = first.places, first.times, first.crs
        self.field = GaussianField()
        self.kernel = first.kernel
        self.has_counts = any(model.has_counts for model in models)
        self.traits = frozenset(
            {"a continuous response"}.union(*(model.traits for model in models))
        )
        self.separation = next(filter(None, (model.separation for model in models)), None)
        self.tolerated_divergences = 0.005

        self.sites = Sites(self.places.points(self.observed_frame), bool(self.places.time))
        self.covariance = covariance_for(self.kernel, self.sites, first.settings.metric(self.sites))
        shared = [each.name for each in self.covariance.parameters[2:]]
        members = [
            Member(name, model.scales.field, bool(model.settings.nugget), not model.has_counts)
            for name, model in margins.items()
        ]
        own_priors = {label: prior for label, prior in priors.items() if label not in shared}
        self.shared = Coregionalisation(members, self.sites, ranges, own_priors)
        self.parameters = self._gather_parameters({k: priors[k] for k in shared if k in priors})
        self.parameters.penalty = self._penalty
        self.positions = [
            model.parameters.values(
                np.array([self._position_of(k, name) for k in model.parameters.labels])
            )
            for name, model in margins.items()
        ]
        self._first_shared = len(self.parameters.labels) - len(self.shared.parameters)
        self._more: list[pd.DataFrame | None] = [None] * len(models)
        self._recent: tuple[bytes, tuple[Structure, Structure]] | None = None
        self._stack(
            [model.data for model in models],
            [np.flatnonzero(k.is_observed[self.is_observed]) for k in models],
        )
        is_large = len(self.trend) > MAX_DENSE_SITES
        self.neighbours = neighbours or (USUAL_NEIGHBOURS if is_large else None)
        self.plan = Plan(neighbours=self.neighbours)

    def _position_of(self, label: str, response: str) -> int:
        position = self.parameters.position
        return (
            position[joint_label(label, response)]
            if joint_label(label, response) in position
            else position[label]
        )

    def _gather_parameters(self, shared_priors: Mapping[str, Any]) -> Parameters:
        margins = dict(zip(self.names, self.margins, strict=True))
        coefficients = [
            f"{name}: {k}" for name, model in margins.items() for k in model.coefficients
        ]
        columns = {
            joint_label(label, name): weight
            for name, model in margins.items()
            for label, weight in model.reader.columns.items()
        }
        columns = dict(sorted(columns.items(), key=lambda item: not item[1]))  # Offsets come first.

        def renamed(part: str) -> list[Any]:
            return [
                replace(
                    each, name=joint_label(each.name, name), meaning=f"for {name}, {each.meaning}"
                )
                for name, model in margins.items()
                for each in getattr(model, part).parameters
            ]

        covariance = [replace(each, is_profiled=False) for each in self.covariance.parameters]
        declared: Any = (
            covariance,
            [],
            renamed("response"),
            [*renamed("terms"), *self.shared.parameters],
        )
        parts = [SimpleNamespace(parameters=each) for each in declared]
        own = {
            joint_label(label, name): prior
            for name, model in margins.items()
            for label, prior in model.parameters.priors.items()
            if label not in SHARED_BY_ALL
        }
        priors = dict(sorted(own.items(), key=lambda item: not item[0].startswith("beta[")))
        scales = replace(
            self.margins[0].scales,
            interval=self.sites.time_scales[0],
            duration=self.sites.time_scales[1],
        )
        priors |= {each.name: default_prior(each, scales) for each in covariance[2:]}
        return Parameters(
            coefficients, parts, priors | dict(shared_priors) | self.shared.priors, columns, _ABSENT
        )

    def _stack(self, rows: list[Rows], rows_of: list[Array]) -> None:
        self.rows = rows
        self.rows_of = rows_of
        ends = np.cumsum([0, *map(len, rows_of)]).tolist()
        self.spans = [slice(*ends[j : j + 2]) for j in range(len(rows))]
        self.has_limits = any(own.hidden.size for own in rows)
        pairs = list(zip(self.margins, rows, strict=True))
        self.is_measured = np.concatenate(
            [own.is_measured & (not k.has_counts) for k, own in pairs]
        )
        self.system_size = ends[-1] + sum(
            term.size for model in self.margins for term in model.terms
        )
        loadings = [
            sparse.csr_array((len(own.y), k.effect_count)) if own.loading is None else own.loading
            for k, own in pairs
        ]
        loading = sparse.block_diag(loadings, format="csr")
        design = self.stacked_design({j: own.design for j, own in enumerate(rows)})
        self.trend = Trend(design, loading if loading.shape[1] else None)

    def stacked_design(self, designs: Mapping[int, Array]) -> Array:
        """Return the design of some responses' rows in turn, given each one's by its position."""
        width = sum(model.data.design.shape[1] for model in self.margins)
        parts = []
        for j, own in designs.items():
            parts.append(np.zeros((len(own), width)))
            parts[-1][:, self.positions[j].beta[: own.shape[1]]] = own
        return np.vstack(parts)

    def with_rows(self, more: pd.DataFrame) -> "JointSpecification":
        """Return the same model, which also knows whichever responses some more rows have.

        Nothing is learnt from them. If they make it too large to be exact, it takes neighbours.
        """
        other = copy(self)
        other.sites = Sites(
            np.vstack([self.sites.points, self.places.points(more)]), self.sites.has_time
        )
        at = [np.flatnonzero(model.has_response(more)) for model in self.margins]
        own_rows = [more.iloc[rows] if rows.size else None for rows in at]
        rows = [
            k.data if own is None else k.rows_with(own)
            for k, own in zip(self.margins, own_rows, strict=True)
        ]
        other._more = own_rows  # noqa: SLF001
        other._stack(  # noqa: SLF001
            rows,
            [
                np.append(old, len(self.sites) + new)
                for old, new in zip(self.rows_of, at, strict=True)
            ],
        )
        if not self.plan.neighbours and len(other.trend) > MAX_DENSE_SITES:
            other.plan = replace(self.plan, neighbours=USUAL_NEIGHBOURS, factorisation="measured")
        return other

    def without(self, is_held_out: Array) -> "JointSpecification":
        """Return the model learnt from all but some of its rows, which it can predict."""
        rows = self.observed_frame
        margins = {}
        for name, model in zip(self.names, self.margins, strict=True):
            margins[name] = training = model.on(rows[~is_held_out])
            training.reader.design.extend_splines()
            if len(test := rows[is_held_out & model.has_response(rows)]):
                training.reader.design_at(test)
        return JointSpecification(margins, self.shared.ranges, self.given_priors, self.neighbours)

    @property
    def row_places(self) -> Array:
        """Where each row is, without its time."""
        return self.sites.places

    @property
    def values_by_row(self) -> Array:
        """For each row and response, which of the stacked rows that is, or -1."""
        table = np.full((len(self.sites), len(self.margins)), -1)
        for j, (rows, span) in enumerate(zip(self.rows_of, self.spans, strict=True)):
            table[rows, j] = np.arange(span.start, span.stop)
        return table

    def shared_values(self, values: Values) -> Array:
        """Return the values of the shared field's own parameters."""
        return values.vector[..., self._first_shared :]

    def values_of(self, j: int, values: Values) -> Values:
        """Return one response's parameters, in its own layout."""
        return self.positions[j].like(values.vector[..., self.positions[j].vector])

    def structures(self, values: Values) -> tuple[Structure, Structure]:
        """Return the shared field at some values, and its gradient."""
        key, recent = values.vector.tobytes(), self._recent
        if recent is None or recent[0] != key:
            recent = self._recent = (
                key,
                self.shared.structure_with_slopes(values, self._first_shared),
            )
        return recent[1]

    def _penalty(self, values: Values, gradient: Values) -> float:
        return self.shared.penalty(self.shared_values(values), self.shared_values(gradient))

    def usual_factorisation(self) -> Factorisations:
        """Return the dense factorisation, unless there are neighbours."""
        return "measured" if self.neighbours else "dense"

    def system(self, integrates: Integrated = "effects") -> LatentSystem:
        """Return the system, whose last block is the shared field."""
        blocks = self._coefficients_block(integrates)
        for j, model in enumerate(self.margins):
            own = model.planned(self.plan).term_blocks(integrates, self.positions[j], self._more[j])
            blocks += [OneResponseBlock(block, j, self.spans[j], len(self.trend)) for block in own]
        parts = self.structures, self.sites, self.covariance, self.rows_of
        field = CoregionalisedBlock(*parts)
        if neighbours := self.plan.neighbours:
            field = CoregionalisedVecchiaBlock(*parts, neighbours, self._reference)
        return LatentSystem(
            [*blocks, field], partial(self._likelihood, field), self.trend, self._factoriser()
        )

    @property
    def _reference(self) -> Array:
        """Values by which times compare with distances."""
        if not self.sites.has_time:
            return np.ones(len(self.covariance.parameters))
        return np.exp(
            np.mean(
                [np.log(np.abs(k.rough_fit()[0].covariance) + 1e-300) for k in self.margins], axis=0
            )
        )

    def _likelihood(self, field: CoregionalisedBlock, values: Values) -> StackedRows:
        parts = []
        sds = self.sds(values)
        for j, (model, noise) in enumerate(zip(self.margins, field.noise(values), strict=True)):
            own = self.values_of(j, values)
            by_variance = own.zeros()
            by_variance.sigma = float(noise.slopes.any())
            rows = model.row_likelihood(
                self.rows[j], own, Noise(noise.variance, by_variance.vector), sds[j]
            )
            parts.append(StackedPart(rows, self.spans[j], self.positions[j], noise.slopes))
        return StackedRows(parts)

    def sds(self, values: Values) -> Array:
        """Return each response's sd, over every part of the shared field."""
        return np.sqrt(np.diagonal(self.structures(values)[0].matrices.sum(axis=0)))

    def starting_values(self) -> Values:
        """Return each response's own start, and a shared field whose responses are independent."""
        values = self.parameters.fixed.copy()
        starts = [model.starting_values() for model in self.margins]
        for start, positions in zip(starts, self.positions, strict=True):
            values.vector[positions.vector] = start.vector
        values.covariance[:] = np.median([start.covariance for start in starts], axis=0)
        phi = math.exp(np.mean([math.log(start.covariance[0]) for start in starts]))
        sds = np.array([start.sigma for start in starts])
        self.shared_values(values)[:] = self.shared.starting_values(sds, phi)
        return self.parameters.with_fixed(values)

    def spreads(self, values: Values) -> Array:
        """Return each row's response's sd."""
        return np.repeat(self.sds(values), [len(rows) for rows in self.rows_of])

    def marginal_values(self, j: int, values: Values) -> Values:
        """Return `values_of`, with the σ, first range and nugget that the shared field implies."""
        own = self.values_of(j, values)
        shared = self.shared_values(values)
        variances = self.shared.matrices(shared)[..., j, j]
        own.sigma = np.sqrt(variances.sum(axis=-1))
        own.covariance[..., 0] = shared[..., 0]
        own.covariance[..., 1] = variances[..., -1] / variances.sum(axis=-1)
        return own

    def boundaries(self, values: Values) -> dict[str, str]:
        """Return, by label, what each estimate tends to if it has run to the edge of its range."""
        edges: dict[str, str] = {}
        for j, (name, model) in enumerate(zip(self.names, self.margins, strict=True)):
            own = model.boundaries(self.marginal_values(j, values))
            edges |= own | {joint_label(label, name): edge for label, edge in own.items()}
            if "nugget" in own and len(self.names) == 1:
                edges[f"sigma[nugget][{name}]"] = own["nugget"]
        edges |= {"phi[1]": edges["phi"]} if "phi" in edges and self.shared.ranges == 1 else {}
        return {label: edges[label] for label in self.parameters.free_priors if label in edges}
