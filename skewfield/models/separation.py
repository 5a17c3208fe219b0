"""Detecting separation: covariates that predict some counts perfectly."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from skewfield.errors import list_some, name_rows
from skewfield.models.observations import Observations
from skewfield.parameters import Parameters
from skewfield.responses import Response


def find_separation(data: Observations, family: Response, parameters: Parameters) -> str | None:
    """Describe a direction of β along which the likelihood rises for ever, if there is one.

    It must lower η only where the count is zero, raise it only where every trial succeeded, and
    leave it alone elsewhere. Finding one is a linear programme.
    """
    free = parameters.free_beta
    if not family.has_latent_field or not free.size:
        return None
    sign = ((data.y == data.sizes) & (family.size_name == "trials")) - 1.0 * (data.y == 0)
    if family.is_hurdle and family.is_whole:  # The least that a positive count can be is one.
        sign -= data.y == 1
    design = data.design[:, free] / np.linalg.norm(data.design[:, free], axis=0)
    basis, triangle = np.linalg.qr(design)
    pinned = basis[sign == 0]
    directions = (
        null_space(np.linalg.qr(pinned, mode="r"), 1e-9) if len(pinned) else np.eye(free.size)
    )
    if not directions.size:
        return None
    gains = sign[:, None] * (basis @ directions) * len(sign) ** 0.5
    found = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if not found.success or not (rows := gains @ found.x > 1e-5).any():
        return None
    beta = np.abs(np.linalg.solve(triangle, directions @ found.x))
    terms = np.array(parameters.coefficients)[free][beta > 1e-6 * beta.max()]
    return (
        f"The data show separation: a combination of {list_some(terms)} predicts the response "
        f"perfectly in {name_rows(data.index[rows])}, so the likelihood has no maximum."
    )
