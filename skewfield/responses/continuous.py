"""A continuous response, which is the field itself."""

import math

import numpy as np
from scipy.special import logsumexp

from skewfield.errors import InputError
from skewfield.fields.site_laws import SiteLaws
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.matrices import dot, least_squares
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise, Response, Scoring
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows
from skewfield.responses.zeros import WithZeros

_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(10)


@brief
def _less_trend(modelled: Array, trend: Array, beta: Array) -> Array:
    weights = np.empty(len(trend))
    for k in range(weights.size):
        weights[k] = modelled[0, k] - dot(beta, trend[k])
    return weights


@brief
def _pull_back(
    weights_grad: Array, modelled: Array, trend: Array, beta_grad: Array, own_grad: Array
) -> None:
    for k, j in np.ndindex(trend.shape):
        beta_grad[j] -= weights_grad[k] * trend[k, j]
    for j in range(1, len(modelled)):
        own_grad[j - 1] += dot(weights_grad, modelled[j])


type Window = tuple[float, ...]


class Residuals:
    """y - Xβ, as weights on a few orthogonal rows that a solver can tabulate.

    Orthogonal rows, unlike y and X, keep large means from cancelling in the residual.
    """

    def __init__(self, design: Array, responses: Array) -> None:
        q, r = np.linalg.qr(np.column_stack([design, responses]))
        self.basis = np.ascontiguousarray(q.T * math.sqrt(len(q)))
        r = r / math.sqrt(len(q))
        self.trend = r[:, : design.shape[1]].copy()
        self.responses = r[:, design.shape[1] :].T.copy()

    def modelled(self, values: Values) -> Array:
        """Return the response's weights on `basis`, then their slopes in any of its parameters."""
        return self.responses

    def log_jacobian(self, values: Values, gradient: Values | None) -> float:
        """Return the log Jacobian from y to what is modelled, and add its gradient."""
        return 0.0

    def weights(self, values: Values, modelled: Array | None = None) -> Array:
        """Return the residual's weights on `basis`."""
        return _less_trend(
            self.modelled(values) if modelled is None else modelled, self.trend, values.beta
        )

    def pull_back(self, modelled: Array, weights_grad: Array, gradient: Values) -> None:
        """Add a gradient in the weights to `gradient`."""
        _pull_back(weights_grad, modelled, self.trend, gradient.beta, gradient.response)


class Continuous(Response):
    """y = η."""

    name = "gaussian"
    kind = "a continuous response"
    has_latent_field = False
    default_draws = 64

    def modelled(self, y: Array, own: Array) -> Array:
        """Return the value of η that each response over its size is."""
        return y

    def log_jacobian(self, rows: Rows, own: Array) -> float:
        """Return the log Jacobian from the measured responses to `modelled`."""
        return 0.0

    def slopes(self, rows: Rows, own: Array) -> tuple[Array, Array]:
        """Return the derivatives of `modelled`, a row for each parameter, and of `log_jacobian`."""
        return np.empty((0, len(rows.y))), np.empty(0)

    def steepness(self, per_size: Array, own: Array) -> Array:
        """Return the slope of `modelled`."""
        return np.ones(len(per_size))

    def modelled_errors(self, rows: Rows, own: Array) -> tuple[Array, Array]:
        """Return the known errors on the scale of η, and their logs' derivatives in `own`."""
        assert rows.errors is not None
        return rows.errors / rows.sizes, np.empty((0, len(rows.y)))

    def window(self, own: Array, start: Array) -> Window:
        """Name the set of values around `own` that one `Residuals` serves."""
        return ()

    def residuals(self, rows: Rows, window: Window) -> Residuals:
        """Return the field σw as a function of the parameters."""
        return Residuals(rows.trend.dense(), rows.y)

    def check_informative(self, rows: Rows, column: str) -> None:
        if np.ptp(rows.y) == 0:
            raise InputError(f"The response {column!r} is constant, so there is nothing to model.")
        if self.scales(rows)[2] <= 1e-9 * np.delete(rows.y, rows.doubtful).std():
            raise InputError(
                f"The covariates reproduce {column!r} exactly, which leaves nothing for the field. "
                "Remove the covariate that was derived from it."
            )

    def scales(self, rows: Rows) -> tuple[float, float, float]:
        q = np.linalg.qr(rows.covariates)[0]
        y = self.empirical_predictor(rows) - rows.offset
        widen = len(y) / len(rows.measured)  # Limits vary less than the values behind them.
        spread = math.sqrt(np.mean((y - q @ (q.T @ y)) ** 2))
        return float(y.mean()), 10 * widen * float(y.std()), widen * spread

    def empirical_predictor(self, rows: Rows) -> Array:
        return self.modelled(rows.plausible, self.starting_values(rows))

    def fit_without_field(self, rows: Rows, values: Values, free: Array) -> Array:
        modelled = self.modelled(rows.plausible, values.response)
        values.beta[free] += least_squares(
            rows.design[:, free], modelled - rows.trend @ values.beta
        )
        residual = modelled - rows.trend @ values.beta
        values.sigma = math.sqrt(np.mean(residual**2))
        return residual

    def field_at_sites(self, rows: Rows, values: Values, latent: Array | None) -> Array:
        field = self.modelled(rows.per_size, values.response) - rows.trend @ values.beta
        if latent is not None:
            field[rows.hidden] = latent
        return field

    def draw(self, eta: Array, sizes: Array, own: Array, rng: np.random.Generator) -> Array:
        return eta

    def score(
        self, laws: SiteLaws, rows: Scoring, own: Array, rng: np.random.Generator
    ) -> Pointwise:
        mixture, log_mass = laws.integrate(
            rows.grid_points, 2 * getattr(rows.original, "growth", 0.0)
        )
        own_scale = Quantity()
        original = rows.original
        if zeros := rows.zeros:
            own_scale = WithZeros.of(own_scale, zeros.limit, zeros.limit, zeros.atom)
            original = original and WithZeros.of(original, zeros.limit, zeros.original_limit, 0.0)
        mean = own_scale.moments(mixture)[0][0]
        log_density = laws.log_density(rows.y, log_mass)
        below = up_to = mixture.cdf(rows.y)[0]
        if rows.sides is not None and (hidden := np.flatnonzero(rows.sides)).size:
            below = np.where(rows.sides < 0, 0.0, below)
            up_to = np.where(rows.sides > 0, 1.0, up_to)
            log_density[hidden] = _log_tail(
                laws.take(hidden),
                rows.y[hidden],
                rows.sides[hidden],
                (up_to - below)[hidden],
                log_mass[hidden],
            )
        replicates = own_scale.value(mixture.invert(rows.levels(rng))[0])
        original_mean = original.moments(mixture)[0][0] if original else mean
        return Pointwise(log_density, mean, original_mean, below, up_to, replicates)


def _log_tail(laws: SiteLaws, limits: Array, sides: Array, chance: Array, log_mass: Array) -> Array:
    """Return the log chance of lying beyond each limit; integrate it where a grid is too coarse."""
    found = np.log(np.maximum(chance, 1e-300))
    if (far := np.flatnonzero(chance < 1e-3)).size:
        laws = laws.take(far)
        limits = limits[far]
        log_mass = log_mass[far]
        step = 0.01 * sides[far] * laws.scale
        at = laws.log_density(limits, log_mass)
        reach = step / np.maximum(at - laws.log_density(limits + step, log_mass), 1e-4)
        logs = [laws.log_density(limits + t * reach, log_mass) + t for t in _TAIL_NODES]
        found[far] = logsumexp(logs, axis=0, b=_TAIL_WEIGHTS[:, None]) + np.log(np.abs(reach))
    return found
