"""A model over a Gaussian field, written as a latent Gaussian system."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skewfield.covariance import distinct_rows
from skewfield.latent import (
    CountRows,
    FieldTerm,
    GaussianRows,
    IndependentTerm,
    LatentSystem,
    SmoothFieldTerm,
    Term,
)
from skewfield.latent.solver import smooth_term
from skewfield.models.specification import Specification
from skewfield.responses import Rows
from skewfield.solvers import Solver


def latent_system(
    model: Specification, first_terms: Sequence[Term] = (), rows: Rows | None = None
) -> LatentSystem:
    """Return the system of a model, taking its field to be Gaussian.

    `first_terms` come before the groups and the field. `rows` may hold other responses.
    """
    rows = rows or model.data
    terms = [*first_terms, *_group_terms(model)]
    if model.response.has_latent_field:
        field = FieldTerm(model.solver(), rows.site_of)
        return LatentSystem([*terms, field], partial(CountRows, model.counts, rows), rows.design)
    likelihood = partial(GaussianRows, model.continuous, model.covariance, rows)
    return LatentSystem([*terms, _smooth_field(model)], likelihood, rows.design)


def _group_terms(model: Specification) -> list[Term]:
    position = model.parameters.position
    return [
        IndependentTerm(model.data.design[:, span], np.r_[span], position[sd.name])
        for span, sd in zip(model.groups.spans.values(), model.groups.parameters, strict=True)
    ]


def _smooth_field(model: Specification) -> Term:
    if model.neighbours:
        return smooth_term(model.graph)
    first, place_of = distinct_rows(model.sites.points)
    return SmoothFieldTerm(Solver(model.sites.take(first), model.covariance), place_of)
