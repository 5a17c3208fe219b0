"""The joint model's penalised likelihood, or its log posterior, over unconstrained positions."""

import math
from copy import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from skewfield.inference.starting import starting_space, starting_values
from skewfield.joint.model import JointModel
from skewfield.joint.priors import LKJ, range_priors, sd_priors
from skewfield.joint.structure import Draw, Gradient, Structure
from skewfield.numerics.jit import Array

SHRINKAGE = 2.0
"""The weight on the log determinant of each part's correlation matrix, in maximum likelihood."""
_EVEN_SHARES = 0.5


class Objective:
    """A position holds each response's own coordinates, the ranges' logs, and each matrix's.

    A matrix is its sds' logs, and a triangle with a unit diagonal whose rows, scaled to length 1,
    are its correlations' Cholesky factor. Within it the responses go by name, so that the order of
    the formulas changes nothing.
    """

    def __init__(self, model: JointModel, *, use_priors: bool) -> None:
        self.model = model
        self.solver = model.solver(model.measurements)
        self._use_priors = use_priors
        self._spaces = []
        starts = [starting_values(each)[0] for each in model.specifications]
        for each, start in zip(model.specifications, starts, strict=True):
            own = each.parameters.fixing({"sigma": 1.0, "phi": 1.0, "nugget": 0.5})
            self._spaces.append(starting_space(each, start, use_priors=use_priors, parameters=own))
        count = len(model.responses)
        self._sds = np.array([start.sigma for start in starts])
        self._rank = np.argsort(np.argsort(model.responses))
        self._triangle = np.tril_indices(count, -1)
        self._free_ranges = [k for k in range(model.ranges) if f"phi[{k + 1}]" not in model.fixed]
        self._free_parts = [
            k for k, part in enumerate(model.parts) if f"B[{part}]" not in model.fixed
        ]
        self._range_priors = range_priors(model.measurements.points, model.ranges)
        self._sd_priors = sd_priors(model.specifications)
        phi = math.exp(np.mean([math.log(start.covariance[0]) for start in starts]))
        self._first_ranges = np.array(
            [phi]
            if model.ranges == 1
            else [phi / 2, max(2 * phi, math.exp(self._range_priors[1, 0]))]
        )
        self._first_shares = np.array([0.8, 0.2] if model.ranges == 1 else [0.45, 0.35, 0.2])
        sizes = [space.size for space in self._spaces] + [len(self._free_ranges)]
        sizes += [count * (count + 1) // 2] * len(self._free_parts)
        self._spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.size = sum(sizes)
        self._unit = max(0.25, 2 / math.sqrt(len(model.data)))

    def with_solver(self, solver: Any) -> "Objective":
        """Return the same objective, computed another way."""
        other = copy(self)
        other.solver = solver
        return other

    def _split(self, position: Array) -> tuple[list[Array], Array, list[Array]]:
        parts = [np.ascontiguousarray(position[span]) for span in self._spans]
        count = len(self._spaces)
        return (
            parts[:count],
            self._unit * parts[count],
            [self._unit * k for k in parts[count + 1 :]],
        )

    def _factor(self, part: int, own: Array) -> tuple[Array, Array, Array]:
        """Return a matrix's sds, its correlations' factor, and the lengths that scaled its rows."""
        count = len(self._sds)
        triangle = np.eye(count)
        triangle[self._triangle] = own[count:]
        triangle = triangle[self._rank]
        lengths = np.linalg.norm(triangle, axis=1)
        sds = self._sds * self._first_shares[part] ** 0.5 * np.exp(own[:count][self._rank])
        return sds, triangle / lengths[:, None], lengths

    def draw(self, position: Array) -> Draw:
        """Return the parameters at a position."""
        model = self.model
        own, log_ranges, parts = self._split(position)
        ranges = np.array([float(model.fixed.get(f"phi[{k}]", 0.0)) for k in model.parts[:-1]])
        ranges[self._free_ranges] = self._first_ranges[self._free_ranges] * np.exp(log_ranges)
        empty = np.zeros((len(self._sds),) * 2)
        matrices = np.array([model.fixed.get(f"B[{part}]", empty) for part in model.parts])
        for part, each in zip(self._free_parts, parts, strict=True):
            sds, factor, _ = self._factor(part, each)
            matrices[part] = factor @ factor.T * np.outer(sds, sds)
        values = [space.values(each) for space, each in zip(self._spaces, own, strict=True)]
        return Draw(values, Structure(model.kernel, ranges, matrices))

    def log_likelihood(self, draw: Draw) -> tuple[float, Gradient]:
        """Return the log likelihood, with the transforms' Jacobians, and the field's gradient."""
        models = self.model.specifications
        data = self.model.measurements
        value, gradient = self.solver.at(
            draw.structure, data.residuals(models, draw.own)
        ).log_density()
        for model, rows, values in zip(models, data.responses, draw.own, strict=True):
            value += model.continuous.log_jacobian(rows, values.response)
        return value, gradient

    def __call__(self, position: Array, with_gradient: bool = True) -> tuple[float, Array]:
        """Return the value and its gradient; -inf where it cannot be computed."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self._evaluate(position)
        except (FloatingPointError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(self.size)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_finite else (-np.inf, np.zeros(self.size))

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        draw = self.draw(position)
        own, _, parts = self._split(position)
        value, gradient = self.log_likelihood(draw)
        by_residuals = np.split(
            gradient.residuals, np.cumsum([len(k.y) for k in self.model.measurements.responses])
        )
        terms = [self._of_response(j, each, by_residuals[j]) for j, each in enumerate(own)]
        terms.append(self._of_ranges(draw.structure, gradient))
        by_matrices = gradient.matrices
        if not self._use_priors and len(own) > 1:
            evenness, by_variances = _even_shares(draw.structure.matrices, self._free_parts)
            value += evenness
            by_matrices = by_matrices + by_variances[..., None] * np.eye(len(own))
        terms += [
            self._of_matrix(k, x, by_matrices[k])
            for k, x in zip(self._free_parts, parts, strict=True)
        ]
        return value + sum(each for each, _ in terms), np.concatenate([each for _, each in terms])

    def _of_response(self, j: int, position: Array, by_residuals: Array) -> tuple[float, Array]:
        """Return a response's log prior, and the whole gradient in its own coordinates."""
        space = self._spaces[j]
        rows = self.model.measurements.responses[j]
        values, slopes, log_jacobian = space.constrain(position)
        gradient = values.zeros()
        gradient.beta -= by_residuals @ rows.design
        moves, by_jacobian = self.model.specifications[j].continuous.slopes(rows, values.response)
        gradient.response += moves @ by_residuals + by_jacobian
        value = log_jacobian + space.add_prior(values, gradient)
        return value, space.pull_back(gradient, slopes)

    def _of_ranges(self, structure: Structure, gradient: Gradient) -> tuple[float, Array]:
        """One range needs no prior in maximum likelihood. Two do, or one can run to infinity."""
        free = self._free_ranges
        centres, sds = self._range_priors[free].T
        scores = (np.log(structure.ranges[free]) - centres) / sds
        scores *= self._use_priors or self.model.ranges > 1
        return -float(scores @ scores) / 2, self._unit * (gradient.log_ranges[free] - scores / sds)

    def _of_matrix(self, part: int, own: Array, by_matrix: Array) -> tuple[float, Array]:
        sds, factor, lengths = self._factor(part, own)
        count = len(sds)
        by_factor = 2 * (by_matrix * np.outer(sds, sds)) @ factor
        by_log_sds = (by_factor * factor).sum(axis=1)
        weight = count + 2 * LKJ - 1 if self._use_priors else 2 * SHRINKAGE
        value = -weight * np.log(lengths).sum()
        by_triangle = (by_factor - (by_log_sds[:, None] + weight) * factor) / lengths[:, None]
        if self._use_priors:
            squares = (sds / self._sd_priors) ** 2
            value += np.sum(np.log(sds) - squares / 2)
            by_log_sds = by_log_sds + 1 - squares
        order = np.argsort(self._rank)
        return float(value), self._unit * np.append(
            by_log_sds[order], by_triangle[order][self._triangle]
        )


def _even_shares(matrices: Array, free: list[int]) -> tuple[float, Array]:
    """Return a penalty that keeps each part's share of a variance off zero, and its gradient."""
    variances = np.diagonal(matrices, axis1=1, axis2=2)
    totals = variances.sum(axis=0)
    gradient = np.zeros(variances.shape)
    gradient[free] = 1 / variances[free] - len(free) / totals
    return _EVEN_SHARES * float(np.log(variances[free] / totals).sum()), _EVEN_SHARES * gradient
