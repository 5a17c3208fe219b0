"""A spatial field's log density and draws, as routines that a graph can call."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from skewfield.covariance import Covariance
from skewfield.distributions.drawing import Law
from skewfield.distributions.innovations import PyMCField
from skewfield.distributions.linear_trend import linear_trend
from skewfield.distributions.ops import apply
from skewfield.distributions.parameters import fixed_value
from skewfield.distributions.routine import Routine, require_size
from skewfield.fields import Field
from skewfield.latent.solver import LatentSolver, suits_latent_solver
from skewfield.numerics.jit import Array
from skewfield.parameters import Values, blocks_of, declared_by
from skewfield.responses.continuous import Residuals
from skewfield.solvers import Factorisation, Solver, TabulatedSolver
from skewfield.solvers.vecchia.graph import Graph
from skewfield.solvers.vecchia.solver import VecchiaSolver
from skewfield.space import Sites


class FieldLaw(Law):
    """The law of mu + σw. Its second parameter is a vector of σ and the parts' own."""

    ndims = 1, 1

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        field: Field,
        fixed_nugget: float | None,
        is_centred: bool = True,
        graph: Graph | None = None,
    ) -> None:
        parts = [_identity(covariance.kernel), _identity(field), graph and graph.identity]
        parts += [each.name for each in covariance.parameters]
        self.graph = graph
        super().__init__(sites.points.tolist(), fixed_nugget, is_centred, *parts)
        self.fixed_nugget = fixed_nugget
        self.is_centred = is_centred
        self.sites = sites
        self.covariance = covariance
        self.field = field
        self._blocks = blocks_of(0, covariance, field, None)
        declared = declared_by(covariance, field)
        self._bounds = [(p.name, p.lower, p.upper, p.may_be_zero) for p in declared]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solver"}

    @cached_property
    def solver(self) -> Solver:
        """The tables for whole vectors, which the density and the whitening share."""
        return self.solver_for(None)

    def solver_for(self, basis: Array | None, is_tabulated: bool = True) -> Solver:
        """Return the quickest solver that suits the field."""
        has_noise = self.field.is_gaussian and self.is_centred and self.fixed_nugget != 0
        if self.graph and has_noise and suits_latent_solver(self.graph):
            return LatentSolver(self.graph, basis)
        if self.graph:
            return VecchiaSolver(self.graph, basis)
        if is_tabulated and self.covariance.is_plain:
            return TabulatedSolver(self.sites, self.covariance, basis, self.fixed_nugget)
        return Solver(self.sites, self.covariance, basis)

    def exact(self, values: Values) -> Factorisation:
        """Return C without tables, for work that visits each value of it once."""
        return self.solver_for(None, False).at(values.covariance, with_gradient=False)

    def values(self, vector: Array) -> Values:
        """Return the parts' views of the vector, or raise ValueError if it is out of bounds."""
        for x, (name, lower, upper, may_be_zero) in zip(vector.tolist(), self._bounds, strict=True):
            if not (lower < x < upper or (may_be_zero and x == 0)):
                raise ValueError(f"{name} must lie between {lower:g} and {upper:g}, not at {x}.")
        return Values(vector, self._blocks)

    def draw(self, count: int, rng: np.random.Generator, *parameters: Array) -> Array:
        values = self.values(parameters[0])
        return values.sigma * self.field.draw(self.exact(values), values.law, count, rng)

    def logp(self, value: Any, *parameters: Any) -> TensorVariable:
        (mu, vector) = parameters
        n = len(self.sites)
        observed = fixed_value(value) if value.ndim == 1 else None
        trend = None if observed is None else linear_trend(mu, n)
        if observed is None or trend is None or not np.isfinite(observed).all():
            return apply(_FieldLogp(self, None), value - mu, vector)[0]
        require_size(n, observed)
        return apply(_FieldLogp(self, Residuals(trend[0], observed)), trend[1], vector)[0]


class _FieldLogp(Routine):
    """The log density of x - mu, or with `residuals` of the coefficients that give it."""

    signature = "(k),(p)->(),(k),(p)"

    def __init__(self, law: FieldLaw, residuals: Residuals | None) -> None:
        arrays = (residuals.basis, residuals.trend, residuals.responses) if residuals else ()
        super().__init__(law.token, *(array.tobytes() for array in arrays))
        self._law = law
        self._residuals = residuals
        self._solver = law.solver_for(residuals.basis) if residuals else law.solver

    def __reduce__(self) -> tuple[Any, ...]:
        return _FieldLogp, (self._law, self._residuals)

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        (given, vector) = arrays
        law = self._law
        residuals = self._residuals
        require_size(residuals.trend.shape[1] if residuals else len(law.sites), given)
        try:
            values = law.values(vector)
        except ValueError:
            return -np.inf, np.zeros(given.size), np.zeros(vector.size)
        gradient = values.zeros()
        factor = self._solver.at(values.covariance)
        residual = residuals.responses[0] - residuals.trend @ given if residuals else given
        logp, found = law.field.log_density(factor, residual, values, gradient)
        if not logp > -np.inf:
            return -np.inf, np.zeros(given.size), np.zeros(vector.size)
        return logp, -found @ residuals.trend if residuals else found, gradient.vector


def stacked(scalars: list[TensorVariable]) -> TensorVariable:
    """Return σ and the parts' parameters as one vector, after any batch dimensions."""
    if all(scalar.ndim == 0 for scalar in scalars):
        return pt.stack(scalars)
    return pt.stack(pt.broadcast_arrays(*scalars), axis=-1)


def _identity(part: Any) -> Any:
    """Tell parts apart: ours by what they are, and never take two of a user's for one."""
    if isinstance(part, PyMCField):
        return part.identity
    is_ours = type(part).__module__.startswith("skewfield.")
    return (type(part).__name__, vars(part)) if is_ours else uuid4()
