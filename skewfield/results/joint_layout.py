"""Between a joint fit's parameter vectors and the groups of its ArviZ tree."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.files import variable_name
from skewfield.models.joint_specification import JointSpecification, joint_label
from skewfield.numerics.jit import Array
from skewfield.parameters import around_their_centre
from skewfield.results.layout import SAMPLE, sample_coords


def _scalars(model: JointSpecification) -> list[str]:
    """Return the labels of the parameters that each have a variable of their own."""
    labels = [
        joint_label(each.name, name)
        for name, margin in zip(model.names, model.margins, strict=True)
        for each in (*margin.response.parameters, *margin.terms.parameters)
    ]
    return labels + [each.name for each in model.covariance.parameters[2:]]


def to_groups(model: JointSpecification, theta: Array) -> dict[str, xr.Dataset]:
    """Return the groups that hold the draws and the data. The rows have each response's in turn."""
    parts = model.shared.parts
    values = model.parameters.values(theta)
    coords = {"part": parts, "range": parts[:-1], "response": model.names, "other": model.names}
    posterior = xr.Dataset(coords=coords | sample_coords(theta))
    for j, (name, margin) in enumerate(zip(model.names, model.margins, strict=True)):
        beta = model.values_of(j, values).beta
        posterior = posterior.assign_coords({f"{name} term": margin.coefficients})
        posterior[f"beta[{name}]"] = (
            (*SAMPLE, f"{name} term"),
            beta[..., : len(margin.coefficients)],
        )
        for term in margin.terms.effects:
            dimension = f"{name} {term.name} level"
            posterior = posterior.assign_coords({dimension: term.levels})
            effects = beta[..., margin.terms.spans[term.name]]
            posterior[f"effect[{name}: {term.name}]"] = (*SAMPLE, dimension), effects
    for label in _scalars(model):
        posterior[label] = SAMPLE, _unwound(model, label, theta)
    shared = model.shared_values(values)
    posterior["phi"] = (*SAMPLE, "range"), shared[..., : model.shared.ranges]
    posterior["B"] = (*SAMPLE, "part", "response", "other"), model.shared.matrices(shared)
    y = np.concatenate([rows.y for rows in model.rows])
    return {
        "posterior": posterior,
        "observed_data": xr.Dataset({"y": ("row", y)}, row_coords(model)),
    }


def row_coords(model: JointSpecification) -> dict[str, Array | tuple[str, Array]]:
    """Return the coordinates of the stacked rows: each one's response, and its row in the table."""
    names = np.repeat(model.names, [len(rows) for rows in model.rows_of])
    stacked = np.concatenate(model.rows_of)
    return {
        "row": np.arange(len(stacked)),
        "row_response": ("row", names),
        "row_in_data": ("row", stacked),
    }


def draws_in(model: JointSpecification, posterior: xr.Dataset) -> Array:
    """Undo `to_groups`: return the (chain, draw, parameter) vectors."""

    def read(name: str) -> Array:
        return posterior[variable_name(name)].transpose(*SAMPLE, ...).to_numpy()

    parameters = model.parameters
    theta = np.tile(parameters.fixed.vector, (*(posterior.sizes[k] for k in SAMPLE), 1))
    for name, margin, positions in zip(model.names, model.margins, model.positions, strict=True):
        theta[..., positions.beta[: len(margin.coefficients)]] = read(f"beta[{name}]")
        for term, span in margin.terms.spans.items():
            theta[..., positions.beta[span]] = read(f"effect[{name}: {term}]")
    for label in _scalars(model):
        theta[..., parameters.position[label]] = read(label)
    model.shared_values(parameters.values(theta))[:] = model.shared.own_of(read("phi"), read("B"))
    return theta


def _unwound(model: JointSpecification, label: str, theta: Array) -> Array:
    values = theta[..., model.parameters.position[label]]
    is_angle = getattr(model.parameters.declared.get(label), "ellipse", None)
    return around_their_centre(values) if is_angle else values


def reported(model: JointSpecification, theta: Array) -> dict[str, Array]:
    """Return each quantity that a summary has, by its label, under any stack of vectors."""
    parameters = model.parameters
    labels = [
        joint_label(label, name)
        for name, margin in zip(model.names, model.margins, strict=True)
        for label in margin.parameters.free_priors
    ]
    labels += [each.name for each in model.covariance.parameters[2:]] + model.shared.reported
    correlations = model.shared.correlations(model.shared_values(parameters.values(theta)))
    return {
        label: correlations[label] if label in correlations else _unwound(model, label, theta)
        for label in labels
        if label in correlations or parameters.is_free(label)
    }


def with_correlations(
    model: JointSpecification, table: pd.DataFrame, theta: Array, nearby: Callable[[], Array] | None
) -> pd.DataFrame:
    """Return a method's table of estimates, with correlations in place of the partial ones.

    Their spread is that of the draws, or for a point estimate that of vectors `nearby`.
    """
    own = reported(model, np.concatenate(theta))
    table = table.reindex(list(own))
    labels = [label for label in own if label.startswith("corr[")]
    around = reported(model, nearby()) if nearby and labels else own
    for label in labels:
        lower, upper = np.quantile(around[label], [0.025, 0.975])
        table.loc[label] = own[label].mean(), around[label].std(), lower, upper
    return table
