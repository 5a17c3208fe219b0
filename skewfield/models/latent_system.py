"""A model over a Gaussian field, written as a latent Gaussian system."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skewfield.covariance import Covariance, distinct_rows
from skewfield.latent import (
    Block,
    CountRows,
    FieldBlock,
    FurtherFieldBlock,
    GaussianRows,
    IndependentTerm,
    LatentSystem,
    SmoothFieldBlock,
)
from skewfield.latent.solver import smooth_block
from skewfield.models.field_terms import places_of
from skewfield.models.specification import Specification
from skewfield.parameters import density_of
from skewfield.responses import Rows
from skewfield.solvers import Graph, Solver, VecchiaSolver


def latent_system(
    model: Specification, first_terms: Sequence[Block] = (), rows: Rows | None = None
) -> LatentSystem:
    """Return the system of a model, taking its field to be Gaussian.

    `first_terms` come before the groups and the fields. `rows` may hold other responses.
    """
    rows = rows or model.data
    terms = [*first_terms, *_group_terms(model), *_further_fields(model)]
    if model.response.has_latent_field:
        field = FieldBlock(model.solver(), rows.site_of)
        return LatentSystem([*terms, field], partial(CountRows, model.family, rows), rows.design)
    likelihood = partial(GaussianRows, model.continuous, model.covariance, rows)
    return LatentSystem([*terms, _smooth_field(model)], likelihood, rows.design)


def _group_terms(model: Specification) -> list[Block]:
    position = model.parameters.position
    return [
        IndependentTerm(model.data.design[:, span], np.r_[span], position[sd.name])
        for span, sd in zip(model.groups.spans.values(), model.groups.parameters, strict=True)
    ]


def _further_fields(model: Specification) -> list[Block]:
    if not model.fields:
        return []
    places, place_of = places_of(model.sites.points, model.sites.has_time)
    covariance = Covariance(model.kernel)
    graph = model.neighbours and Graph(places, covariance, model.neighbours, np.ones(2))
    positions = model.parameters.fixed.positions().fields.reshape(-1, 2)
    multipliers = model.fields.multipliers(model.observed_frame)
    return [
        FurtherFieldBlock(
            VecchiaSolver(graph) if graph else Solver(places, covariance),
            place_of[model.data.site_of],
            name,
            multipliers[name],
            own,
        )
        for name, own in zip(model.fields.names, positions, strict=True)
    ]


def coefficient_term(model: Specification) -> tuple[IndependentTerm, dict[str, float]]:
    """Return the coefficients that have Normal priors as a term, and their prior means by label.

    It writes β = mean + axes @ b, with b standard normal. The axes make the design's columns
    orthogonal, since a trend in large coordinates has posterior correlations too close to 1.
    """
    parameters = model.parameters
    priors = {
        label: density_of(prior).compiled[1:3]
        for label, prior in parameters.free_priors.items()
        if prior.name == "Normal" and label not in parameters.declared
    }
    sds = np.array([sd for _, sd in priors.values()])
    positions = np.array([parameters.position[label] for label in priors], dtype=int)
    design = model.data.design[:, positions]
    turn = np.linalg.svd(design * sds, full_matrices=False)[2].T if priors else np.eye(0)
    term = IndependentTerm(design, positions, axes=sds[:, None] * turn)
    return term, {label: mean for label, (mean, _) in priors.items()}


def _smooth_field(model: Specification) -> Block:
    if model.neighbours:
        return smooth_block(model.graph)
    first, place_of = distinct_rows(model.sites.points)
    return SmoothFieldBlock(Solver(model.sites.take(first), model.covariance), place_of)
