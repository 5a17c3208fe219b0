"""A joint fit's draws as an ArviZ group, and the quantities that its summary reports."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from skewfield.files import variable_name
from skewfield.joint.model import JointModel
from skewfield.joint.structure import Draw, Structure, correlation_of
from skewfield.numerics.jit import Array

_SAMPLE = "chain", "draw"


def as_group(model: JointModel, chains: Sequence[Sequence[Draw]]) -> xr.Dataset:
    """Return the posterior group, in the data's own units."""
    coords = {"part": model.parts, "range": model.parts[:-1], "response": model.responses}
    coords |= {"other": model.responses}
    group = xr.Dataset(coords=coords).assign_coords(
        chain=range(len(chains)), draw=range(len(chains[0]))
    )
    for j, (name, each) in enumerate(zip(model.responses, model.specifications, strict=True)):
        own = each.parameters.values(
            np.array([[k.own[j].vector for k in chain] for chain in chains])
        )
        group = group.assign_coords({f"{name} term": each.coefficients})
        group[f"beta[{name}]"] = (*_SAMPLE, f"{name} term"), own.beta[..., : len(each.coefficients)]
        for k, parameter in enumerate(each.response.parameters):
            group[f"{parameter.name}[{name}]"] = _SAMPLE, own.response[..., k]
    group["phi"] = (*_SAMPLE, "range"), [[k.structure.ranges for k in chain] for chain in chains]
    matrices = [[k.structure.matrices for k in chain] for chain in chains]
    group["B"] = (*_SAMPLE, "part", "response", "other"), matrices
    return group


def draws_in(model: JointModel, group: xr.Dataset) -> list[Draw]:
    """Undo `as_group`, with the chains end to end."""

    def flat(name: str) -> Array:
        return np.concatenate(group[variable_name(name)].to_numpy())

    ranges = flat("phi")
    own = []
    for name, each in zip(model.responses, model.specifications, strict=True):
        values = each.parameters.values(np.tile(each.parameters.fixed.vector, (len(ranges), 1)))
        values.beta[:, : len(each.coefficients)] = flat(f"beta[{name}]")
        for k, parameter in enumerate(each.response.parameters):
            values.response[:, k] = flat(f"{parameter.name}[{name}]")
        own.append(values)
    return [
        Draw([values[k] for values in own], Structure(model.kernel, ranges[k], matrices))
        for k, matrices in enumerate(flat("B"))
    ]


def reported(model: JointModel, draw: Draw) -> dict[str, float]:
    """Return each quantity that is estimated, by its label."""
    found = {}
    for name, each, values in zip(model.responses, model.specifications, draw.own, strict=True):
        labels = {f"beta[{term}]": f"beta[{name}: {term}]" for term in each.coefficients}
        labels |= {k.name: f"{k.name}[{name}]" for k in each.response.parameters}
        for label in filter(each.parameters.is_free, labels):
            found[labels[label]] = values.vector[each.parameters.position[label]]
    for part, phi in zip(model.parts, draw.structure.ranges, strict=False):
        found |= {} if f"phi[{part}]" in model.fixed else {f"phi[{part}]": phi}
    for part, matrix in zip(model.parts, draw.structure.matrices, strict=True):
        if f"B[{part}]" in model.fixed:
            continue
        names = model.responses
        found |= {f"sigma[{part}][{name}]": matrix[j, j] ** 0.5 for j, name in enumerate(names)}
        correlations = correlation_of(matrix)
        for j, k in combinations(range(len(names)), 2):
            found[f"corr[{part}][{names[j]}, {names[k]}]"] = correlations[j, k]
    return found
