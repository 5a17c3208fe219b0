"""The non-centred form of a latent field: samplers move z = C^(-1/2)(x - mu)/σ in place of x."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from skewfield.distributions.field_law import FieldLaw
from skewfield.distributions.ops import apply
from skewfield.distributions.routine import Routine, require_size
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.solvers import Factorisation, SingularError


class Whitening(Transform):
    """PyMC's change of variables. `inputs` are the variable's, which end with mu and the vector."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, law: FieldLaw) -> None:
        self.law = law

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        return apply(_Whiten(self.law), value - inputs[-2], inputs[-1])[0]

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        return (inputs[-2] + apply(_Colour(self.law), value, inputs[-1])[0]).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        return apply(_LogJacobian(self.law), value, inputs[-1])[0]


class _Map(Routine):
    """A function of a vector over the sites and the parameters; zero where the density is."""

    has_shared_token = False

    def __init__(self, law: FieldLaw) -> None:
        super().__init__(law.token)
        self.law = law

    def compute(self, factor: Factorisation, values: Values, *vectors: Array) -> Sequence[Any]:
        raise NotImplementedError

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        vector, parameters, *rest = arrays
        require_size(len(self.law.sites), vector)
        try:
            values = self.law.values(parameters)
            return self.compute(self.law.solver.at(values.covariance), values, vector, *rest)
        except (ValueError, SingularError):
            shapes = {"()": (), "(n)": vector.shape, "(p)": parameters.shape}
            return [np.zeros(shapes[core]) for core in self.signature.split("->")[1].split(",")]


class _Whiten(_Map):
    signature = "(n),(p)->(n)"

    def compute(self, factor: Factorisation, values: Values, *vectors: Array) -> Sequence[Any]:
        return [factor.whiten(vectors[0]) / values.sigma]


class _Colour(_Map):
    signature = "(n),(p)->(n)"

    def __init__(self, law: FieldLaw) -> None:
        super().__init__(law)
        self.adjoint = _ColourAdjoint(law)

    def compute(self, factor: Factorisation, values: Values, *vectors: Array) -> Sequence[Any]:
        return [values.sigma * factor.colour(vectors[0])]


class _ColourAdjoint(_Map):
    signature = "(n),(p),(n)->(n),(p)"

    def compute(self, factor: Factorisation, values: Values, *vectors: Array) -> Sequence[Any]:
        (z, x_grad) = vectors
        gradient = values.zeros()
        z_grad = factor.pull_back_colouring(z, values.sigma * x_grad, gradient.covariance)
        gradient.sigma = z @ z_grad / values.sigma
        return z_grad, gradient.vector


class _LogJacobian(_Map):
    signature = "(n),(p)->(),(n),(p)"

    def compute(self, factor: Factorisation, values: Values, *vectors: Array) -> Sequence[Any]:
        zero = np.zeros(n := vectors[0].size)
        gradient = values.zeros()
        factor.pull_back_whitening(zero, zero, gradient.covariance)  # That of -½ log|C| alone.
        gradient.sigma = -n / values.sigma
        return n * np.log(values.sigma) + factor.log_determinant / 2, zero, -gradient.vector
