"""Rows that are independent given a latent field: what counts and amounts share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skewfield.errors import InputError, name_rows
from skewfield.fields.site_laws import SiteCounts, SiteLaws
from skewfield.numerics.count_terms import Likelihood, address_of, all_terms
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import least_squares
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise, Response, Scoring
from skewfield.responses.new_rows import NewRow
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows

_MOST_COMPANIONS = 10


def refuse_rows(bad: Array, labels: Any, rule: str) -> None:
    """Raise an error that names the rows which break a rule."""
    if bad.any():
        raise InputError(f"{rule}: see {name_rows(labels[bad])}.")


class LatentFamily(Response):
    """Rows with mean size · rate(η). By default the size is an exposure and the link is the log.

    A subclass needs a `name`, `terms`, `constant`, `variance`, `cdf` and `sample`. It may declare
    one parameter, which its methods get as `dispersion`, and then needs `dispersion_terms` too.
    """

    new_row: type[NewRow]
    has_latent_field = True
    default_draws = 500
    tolerated_divergences = 0.005
    size_name = "exposure"
    rate_name = "rate"
    link_name = "log rate"

    @staticmethod
    def terms(y: float, size: float, eta: float, dispersion: float) -> tuple[float, ...]:
        """Return the log likelihood's part in η, its slope, the weight, and the weight's slope.

        The weight is minus the second derivative, and must be positive if `is_log_concave`. Numba
        compiles this.
        """
        raise NotImplementedError

    @staticmethod
    def dispersion_terms(y: float, size: float, eta: float, dispersion: float) -> tuple[float, ...]:
        """Return the derivatives in the dispersion of the whole log likelihood, slope and weight.

        A fourth number, which is ignored, follows them. Numba compiles this.
        """
        raise NotImplementedError

    def constant(self, y: Array, size: Array, dispersion: float) -> Array:
        """Return the part of the log likelihood that `terms` leaves out."""
        raise NotImplementedError

    def mean(self, size: Any, rate: Any, dispersion: Any) -> Any:
        """Return the mean of a response."""
        return size * rate

    def variance(self, size: Any, rate: Any, dispersion: Any) -> Any:
        """Return the variance of a response."""
        raise NotImplementedError

    def cdf(self, y: Any, size: Any, rate: Any, dispersion: Any) -> Any:
        """Return P(Y ≤ y), for a y that the family can give."""
        raise NotImplementedError

    def sample(self, size: Any, rate: Any, dispersion: Any, rng: np.random.Generator) -> Array:
        """Draw responses."""
        raise NotImplementedError

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        """Add the observed variable "y" to the current PyMC model."""
        raise InputError(f"model.pymc needs the {self.name} family to have an observe method.")

    def rate(self, eta: Any) -> Any:
        """Apply the inverse link."""
        return np.exp(eta)

    def link(self, rate: Any) -> Any:
        """Apply the link."""
        return np.log(rate)

    def extra_variance(self, dispersion: float) -> tuple[float, float]:
        """Return roughly what the dispersion adds to the variance of a row's η, and its slope."""
        return 0.0, 0.0

    def less_dispersed(self, own: Array) -> Array:
        """Return parameters under which the rows scatter much less about their means."""
        return 10 * own

    def below(self, y: Array, up_to: Array, rows_cdf: Callable[[Array], Array]) -> Array:
        """Return P(Y < y), given P(Y ≤ y) and the function that gave it."""
        raise NotImplementedError

    def dispersion(self, own: Array) -> Any:
        """Return the parameter, for one draw or a row of `own` each; 0 if the family has none."""
        return own.sum(axis=-1)

    def likelihood(self, own: Array) -> Likelihood:
        """Return the family as compiled code takes it."""
        if not self.parameters:
            return address_of(self.terms), 0, 0.0, 0, 0.0
        return address_of(self.terms), address_of(self.dispersion_terms), own.item(), 0, 0.0

    def compiled_y(self, rows: Rows | Scoring, own: Array) -> Array:
        """Return the rows' responses, as `likelihood` takes them."""
        return rows.y

    def by_parameter(self, rows: Rows, pair: Sequence[Array]) -> list[Array]:
        """Return each parameter's derivatives by row, from `likelihood`'s two functions."""
        return list(pair[: len(self.parameters)])

    def row_terms(self, rows: Rows, eta: Array, own: Array) -> Array:
        """Return `terms`, with a column for each row."""
        likelihood = self.likelihood(own)
        return all_terms(likelihood, likelihood[0], self.compiled_y(rows, own), rows.sizes, eta)

    def parameter_terms(self, rows: Rows, eta: Array, own: Array) -> list[Array]:
        """Return `dispersion_terms` in the same way, for each of its parameters."""
        likelihood = self.likelihood(own)
        addresses = (likelihood[1], likelihood[3])[: own.size]
        return [all_terms(likelihood, each, rows.y, rows.sizes, eta) for each in addresses]

    def row_constants(self, rows: Rows | Scoring, own: Array) -> Array:
        """Return each row's `constant`."""
        return self.constant(rows.y, rows.sizes, self.dispersion(own))

    def constant_slopes(self, rows: Rows, own: Array) -> Array:
        """Return whatever `parameter_terms` leaves out of each parameter's slope, a row each."""
        return np.zeros((own.size, 1))

    @property
    def traits(self) -> frozenset[str]:
        return super().traits | {"a latent field"}

    @property
    def targets(self) -> dict[str, str]:
        return super().targets | {"link": "link", "rate": "rate", self.rate_name: "rate"}

    def describe(self, column: str) -> str:
        return f"{column} is {self.name.replace('_', ' ')} at each site. Its {self.link_name}"

    def check_sizes(self, sizes: Array, labels: Any) -> None:
        refuse_rows(sizes <= 0, labels, "Exposure must be positive")

    def boundaries(self, values: Values) -> dict[str, str]:
        return {"sigma": "0: the rows show no extra variation"} if values.sigma < 0.02 else {}

    def scales(self, rows: Rows) -> tuple[float, float, float]:
        centre = self.link(rows.y.sum() / rows.sizes.sum()) - rows.offset.mean()
        return float(centre), 5.0, 1.0  # The link has no units.

    def fit_without_field(self, rows: Rows, values: Values, free: Array) -> Array:
        design = rows.design[:, free]
        offset = rows.trend @ values.beta
        eta = centre = self.scales(rows)[0] + rows.offset
        for _ in range(8):
            slope, weight = self._slopes_and_weights(rows, eta, values.response)
            # Allowing each row unit variance of its own keeps huge counts from deciding everything.
            root = np.sqrt(weight / (1 + weight))
            working = eta - offset + np.clip(slope / weight, -3, 3 / np.minimum(weight, 1))
            values.beta[free] = least_squares(design * root[:, None], working * root)
            eta = np.clip(rows.trend @ values.beta, centre - 10, centre + 10)
        slope, weight = map(rows.by_site, self._slopes_and_weights(rows, eta, values.response))
        share = weight / (1 + weight)
        field = slope / weight
        excess = np.average(field**2 - 1 / weight, weights=share**2)
        values.sigma = math.sqrt(np.clip(math.log1p(max(excess, 0)), 0.1, 4))
        if self.size_name == "exposure":
            field = np.log(np.maximum(1 + field + 0.5 / weight, 0.01))
        return share * field

    def _slopes_and_weights(self, rows: Rows, eta: Array, own: Array) -> tuple[Array, Array]:
        _, slopes, weights, _ = self.row_terms(rows, eta, own)
        return slopes, weights if self.is_log_concave else np.maximum(
            weights, np.abs(slopes) / 2 + 1e-10
        )

    def field_at_sites(self, rows: Rows, values: Values, latent: Array | None) -> Array:
        assert latent is not None
        return latent

    def draw(self, eta: Array, sizes: Array, own: Array, rng: np.random.Generator) -> Array:
        return self.sample(sizes, self.rate(eta), self.dispersion(own), rng)

    def _rate(self) -> tuple[Any, Any, float]:
        """Return the first three attributes of the `Quantity` that is the rate."""
        highest = self.rate(math.inf)

        def inverse(rates: Array) -> Array:
            with np.errstate(divide="ignore"):
                return self.link(np.clip(rates, 0, highest))

        return self.rate, inverse, float(math.isinf(highest))

    def new_row_at(self, sizes: Array, draws: Array) -> NewRow:
        """Return a new response, without any zeros that have a chance of their own."""
        return self.new_row(*self._rate(), family=self, sizes=sizes, own=draws)

    def quantity(self, target: str, sizes: Array, draws: Array) -> Quantity:
        if target == "response":
            return self.new_row_at(sizes, draws)
        return Quantity(*self._rate()) if target == "rate" else Quantity()

    def with_presence(self, target: str, sizes: Array, draws: Array, presence: Any) -> Quantity:
        """Return `quantity`, for a family whose zeros have a `Presence`."""
        raise NotImplementedError

    def score(
        self,
        laws: SiteLaws,
        rows: Scoring,
        own: Array,
        rng: np.random.Generator,
        counts: tuple[SiteCounts | None, SiteCounts] | None = None,
    ) -> Pointwise:
        """Integrate each site's value out, given its `counts` without the row's own and with it."""
        n = len(rows.y)
        count = self.new_row_at(rows.sizes, own[None])
        single = SiteCounts(
            self.likelihood(own),
            np.arange(n + 1),
            self.compiled_y(rows, own),
            rows.sizes,
            np.zeros(n),
        )
        others, together = counts or (None, single)
        mixture, log_mass = laws.integrate(rows.grid_points, 2 * count.growth, others)
        log_density = laws.integrate(rows.grid_points, 0.0, together)[1] - log_mass
        mean = count.means(mixture)[0][0]
        rates = self.rate(mixture.invert(rows.levels(rng)))
        up_to = count.cdf_at_rates(rows.y, rates)[0]
        below = self.below(rows.y, up_to, lambda y: count.cdf_at_rates(y, rates)[0])
        replicates = self.sample(rows.sizes[:, None], rates[0], self.dispersion(own), rng)
        log_density += self.row_constants(rows, own)
        return Pointwise(log_density, mean, mean, below, up_to, replicates)

    def left_out_scorer(self, data: Rows, rows: Scoring) -> Callable[..., Pointwise]:
        # With many rows at a site its value hardly depends on any one, so it is taken as known.
        order, starts = data.rows_by_site
        is_crowded = np.diff(starts)[data.site_of] > _MOST_COMPANIONS + 1
        members = np.split(order, starts[1:-1])
        groups = [
            np.array([r]) if is_crowded[r] else members[s] for r, s in enumerate(data.site_of)
        ]
        owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        companions = np.concatenate(groups)

        def score(laws: SiteLaws, w: Array, values: Values, rng: np.random.Generator) -> Pointwise:
            laws = laws.take(data.site_of)
            trend = data.trend @ values.beta
            y = self.compiled_y(data, values.response)
            laws.centre[is_crowded] = w[data.site_of[is_crowded]]
            laws.scale[is_crowded] = 0.0

            def gather(keep: Array) -> SiteCounts:
                owner = owners[keep]
                row = companions[keep]
                first = np.searchsorted(owner, np.arange(len(trend) + 1))
                counts = y[row], data.sizes[row], trend[row] - trend[owner]
                return SiteCounts(self.likelihood(values.response), first, *counts)

            is_other = owners != companions
            counts = gather(is_other) if is_other.any() else None, gather(is_other | True)
            return self.score(laws.affine(trend, values.sigma), rows, values.response, rng, counts)

        return score
