"""A table around the posterior's mode, for what no table over all the parameters could hold.

It is a polynomial, fitted to another solver's whitened basis at some nodes. That basis is scaled to
a unit determinant first. Along the ridge between σ and φ it then hardly changes, and any error in
the determinant only rescales σ.
"""

import math
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.polynomials import BasisValues, PolynomialBasis
from skewfield.runtime import thread_map
from skewfield.solvers.dense import Factorisation, SingularError, Solver, kernel_by_whitening

_HANDOVER = 0.15


class Region(NamedTuple):
    """Where to tabulate: a chart, its nodes, and what happens beyond the radius `edge`."""

    chart: PolynomialBasis
    nodes: Array
    edge: float
    has_trust_region: bool
    """Whether the density falls steeply there. If not, the other solver takes over."""
    is_tangent: bool = False
    """Whether it is linear and for a Gaussian field, and follows each site's own residual."""

    def direct_share(self, values: Array) -> tuple[float, Array | None]:
        """Return the weight that a log density gives the other solver, and its slopes if any.

        It rises smoothly towards the edge. At a jump, a sampler would shrink its step for ever.
        """
        if self.has_trust_region:
            return 0.0, None
        reading = self.chart.at(values)
        width = _HANDOVER * self.edge
        t = 1 + (reading.radius - self.edge) / width
        if not 0 < t < 1:
            return float(t >= 1), None
        slope = 6 * t * (1 - t) / (width * reading.radius)
        return t * t * (3 - 2 * t), slope * reading.x.dot(reading.jacobian)


class LocalSolver(Solver):
    """Reads a table within a `Region`.

    Parameters
    ----------
    direct : Solver
        What the table is of. It must have a basis.
    any_root : bool
        Whether the field is Gaussian, so that the basis's inner products are enough.
    known : dict
        The direct solver's results by node, which is added to.
    """

    is_exact = False

    def __init__(
        self, direct: Solver, region: Region, any_root: bool, known: dict[bytes, Array]
    ) -> None:
        super().__init__(direct.sites, direct.covariance, direct.basis)
        assert direct.basis is not None
        self.direct = direct
        self.is_dense = direct.is_dense
        self.region = region
        basis = direct.basis

        def compute(node: Array) -> Array:
            if node.tobytes() not in known:
                factor = direct.factorise(node, False)
                white = (
                    factor.decorrelate(basis.T).T
                    if region.is_tangent
                    else factor.whitened_basis(any_root)
                )
                mean_log = factor.log_determinant / len(self.sites)
                known[node.tobytes()] = np.append(white * math.exp(mean_log / 2), mean_log)
            return known[node.tobytes()]

        terms = np.array([region.chart.at(node).terms for node in region.nodes])
        fitted = np.linalg.pinv(terms, 1e-10) @ np.array(thread_map(compute, region.nodes))
        self.logs = fitted[:, -1].copy()
        self.entries = fitted[:, :-1].reshape(len(fitted) * len(basis), -1)
        if region.is_tangent:  # Only their inner products matter.
            self.entries = np.ascontiguousarray(np.linalg.qr(self.entries.T, mode="r").T)

    def at(self, values: Array, with_gradient: bool = True) -> Factorisation:
        reading = self.region.chart.at(values)
        if reading.radius > self.region.edge and not self.region.has_trust_region:
            return self.direct.at(values, with_gradient)
        return _Local(self, values, with_gradient, reading)

    def describe(self) -> str:
        return f"{self.direct.describe()}, tabulated about the mode"


class _Local(Factorisation):
    def __init__(
        self, solver: LocalSolver, values: Array, with_gradient: bool, reading: BasisValues
    ) -> None:
        Factorisation.__init__(self, solver, values, with_gradient)
        self._solver = solver
        self._reading = reading
        self._mean_log = reading.terms.dot(solver.logs)
        self._beyond = max(reading.radius - solver.region.edge, 0.0)
        self._scaled = reading.terms * math.exp(min(-self._mean_log / 2, 100))

    @property
    def log_determinant(self) -> float:
        if self._beyond > 0.5:
            raise SingularError
        return len(self.sites) * (self._mean_log + self._beyond**2)

    def whiten(self, w: Array) -> Array:
        return (self._scaled[:, None] * w).ravel().dot(self._solver.entries)

    def whitened_basis(self, any_root: bool = False) -> Array:
        entries = self._solver.entries
        return (self._scaled @ entries.reshape(self._scaled.size, -1)).reshape(-1, entries.shape[1])

    def pull_back_whitening(self, w: Array, z_grad: Array, gradient: Array) -> Array:
        products = self._solver.entries.dot(z_grad).reshape(-1, w.size)
        w_grad = self._scaled.dot(products)
        reading = self._reading
        n = len(self.sites)
        if self.with_gradient:
            terms_grad = (
                products.dot(w) * self._scaled[0] - (w_grad.dot(w) + n) / 2 * self._solver.logs
            )
            x_grad = reading.pull_back(terms_grad)
            if self._beyond:
                x_grad -= n * self._beyond / reading.radius * reading.x
            gradient += x_grad.dot(reading.jacobian)
        return w_grad

    def gaussian_kernel(self, w: Array, gradient: Array | None) -> tuple[float, Array]:
        return kernel_by_whitening(self, w, gradient)
