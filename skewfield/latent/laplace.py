"""The latent vector's mode, by Newton's method, and Laplace's approximation there.

With W the rows' weights at the mode û, and H = Q + A'WA,

    log p(y | θ) ≈ Σ log p(yᵢ | η̂ᵢ) - ½ û'Qû + ½ log|Q| - ½ log|H|.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skewfield.latent.approximation import Approximation
from skewfield.latent.curvature import Curvature
from skewfield.latent.factorisation import Solvable, State
from skewfield.latent.likelihoods import with_positive_weights
from skewfield.latent.system import FixedSystem
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses import LatentFamily, Rows

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_MOST_WIDENING = 4.0


class _Point(NamedTuple):
    log_density: float
    state: State
    terms: Array


def newton[F: Solvable](
    row_terms: Callable[[Array], Array],
    offset: Array,
    factorise: Callable[[Array], F],
    start: Array,
    tolerance: float,
) -> tuple[_Point, F]:
    """Return the mode and the factorisation there, from near the linear predictor `start`.

    Raises
    ------
    FloatingPointError
        If the likelihood overflows, or more than `tolerance` is still left to gain.
    """

    def evaluate(state: State) -> _Point:
        terms = row_terms(offset + state.deviation)
        value = terms[0].sum() - state.u @ state.dual / 2
        return _Point(value if np.isfinite(value) else -np.inf, state, terms)

    def step_from(point: _Point) -> _Point:
        linear = weights * point.state.deviation + point.terms[1]
        return evaluate(factorisation.solve(linear, point.state))

    _, slopes, weights, _ = with_positive_weights(row_terms(start))
    factorisation = factorise(weights)
    target = evaluate(factorisation.solve(weights * (start - offset) + slopes))
    point = evaluate(State(*map(np.zeros_like, target.state)))
    last_gain = np.inf
    for _ in range(_MOST_STEPS):
        for _ in range(_MOST_HALVINGS):
            if target.log_density >= point.log_density - 1e-13 * abs(point.log_density):
                point = target
                break
            target = evaluate(target.state.halfway_to(point.state))
        if point.log_density == -np.inf:
            break
        for _ in range(factorisation.reuses):  # Steps on the old weights cost only a solve.
            target = step_from(point)
            gain = target.log_density - point.log_density
            point = target if gain > 0 else point
            if not gain > tolerance / 10:
                break
        weights = point.terms[2]
        try:
            factorisation = factorise(weights)
        except FloatingPointError:  # Away from the mode, negative weights can make a saddle.
            if weights.min() >= 0:
                raise
            weights = with_positive_weights(point.terms)[2]
            factorisation = factorise(weights)
            target = step_from(point)
            if target.log_density - point.log_density < tolerance:  # A mode with a flat top.
                return point, factorisation
            continue
        target = step_from(point)
        moved = target.state.deviation - point.state.deviation
        gain = abs(point.terms[1] @ moved - point.state.dual @ (target.state.u - point.state.u))
        # With huge counts even the last step shows in the gradient, and rounding has the last word.
        if gain < tolerance or last_gain / 4 < gain < 1e-7:
            return target, factorisation
        last_gain = gain
    raise FloatingPointError("Newton's method did not find the latent field's mode")


class LaplaceApproximation(Approximation):
    """Its `restart` is the rows' linear predictor at the mode.

    Attributes
    ----------
    terms : ndarray
        `RowLikelihood.terms` at the mode.
    """

    def __init__(self, conditional: FixedSystem, start: Array | None, tolerance: float) -> None:
        rows = conditional.rows
        offset = conditional.offset
        if start is None:
            start = np.zeros(len(offset)) + rows.rough_predictor()
        mode, factorisation = newton(rows.terms, offset, conditional.factorise, start, tolerance)
        self.terms = mode.terms
        super().__init__(conditional, factorisation, mode.state, mode.terms[1])
        self.log_marginal = mode.log_density + rows.constant - factorisation.log_determinant / 2
        self.restart = self.x

    @property
    def is_degenerate(self) -> bool:
        """Whether some row's upward curvature all but cancels what else is known of it.

        The determinant then tends to zero, and draws the estimates towards a false maximum.
        """
        weights = self.terms[2]
        if weights.min() >= 0:
            return False
        return bool(np.max(-weights * self.factorisation.row_variances) > _MOST_WIDENING)

    def gradient(self) -> Values:
        _, slopes, weights, weight_slopes = self.terms
        variances = self.factorisation.row_variances
        # The determinant changes as the mode moves, and one more solve carries that back.
        by_mode = -variances * weight_slopes / 2
        adjoint = self.factorisation.solve(by_mode)
        gradient = self.prior_gradient(adjoint)
        by_offset = slopes + by_mode - weights * adjoint.deviation
        gradient.beta += by_offset @ self.system.trend
        self.rows.add_anchor_gradient(by_offset, gradient)
        self.rows.add_gradient(self.x, (1.0, adjoint.deviation, -variances / 2), gradient)
        return gradient


def laplace(
    conditional: FixedSystem, start: Array | None = None, tolerance: float = 1e-5, slack: float = 0
) -> LaplaceApproximation:
    """Return Laplace's approximation, with the mode to within `tolerance` posterior sds.

    Its log marginal likelihood moves with the mode, so it can use no `slack` in that.
    """
    return LaplaceApproximation(conditional, start, tolerance**2 / 10)


@dataclass
class Mode:
    """The mode of a dense field given counts, in the form that samplers and plug-in maps use.

    Attributes
    ----------
    field, dual : ndarray
        The mode f, and K⁻¹f.
    terms : ndarray
        `LatentFamily.terms` there.
    """

    field: Array
    dual: Array
    terms: Array
    curvature: Curvature


def find_mode(family: LatentFamily, rows: Rows, own: Array, cov: Array, offset: Array) -> Mode:
    """Return the mode of a field with the covariance `cov`, or raise FloatingPointError."""
    factorise = partial(Curvature, cov, rows.grouping, np.empty((len(offset), 0)))

    def row_terms(eta: Array) -> Array:
        return with_positive_weights(family.row_terms(rows, eta, own))

    mode, curvature = newton(row_terms, offset, factorise, family.empirical_predictor(rows), 1e-11)
    return Mode(mode.state.u, mode.state.dual, mode.terms, curvature)
