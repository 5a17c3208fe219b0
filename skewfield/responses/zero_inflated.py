"""Counts with extra zeros, whose log odds are linear in some covariates."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from skewfield.errors import InputError
from skewfield.numerics import zero_terms
from skewfield.numerics.count_terms import Likelihood, address_of, all_terms
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import least_squares
from skewfield.parameters import Parameter, Values
from skewfield.responses.base import Pointwise, Scoring
from skewfield.responses.counts import CountFamily
from skewfield.responses.extra_zeros import ExpectedValue, NewRowOrZero, with_extra_zeros
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows


class ZeroInflated(CountFamily):
    """Its parameters are those of `counts`, and then the coefficients of the `zero_design`."""

    is_log_concave = False
    is_inflated = True

    def __init__(self, counts: CountFamily) -> None:
        self.counts = counts
        self.name = f"zero_inflated_{counts.name}"
        self.parameters = counts.parameters
        self._split = len(counts.parameters)

    def with_coefficients(self, coefficients: Sequence[Parameter]) -> "ZeroInflated":
        """Return the family for one model's zero formula."""
        other = copy(self)
        other.parameters = (*self.counts.parameters, *coefficients)
        return other

    def log_odds(self, design: Any, own: Array) -> Array:
        """Return those of an extra zero at some rows, for one draw or a row of `own` each."""
        return own[..., self._split :] @ design.T

    def dispersion(self, own: Array) -> Any:
        return self.counts.dispersion(own[..., : self._split])

    def likelihood(self, own: Array) -> Likelihood:
        terms, by_alpha, by_log_odds = (
            address_of(each, 5)
            for each in (
                zero_terms.inflated,
                zero_terms.inflated_by_alpha,
                zero_terms.inflated_by_log_odds,
            )
        )
        return terms, by_alpha, float(self.dispersion(own)), by_log_odds, 0.0

    def compiled_y(self, rows: Rows | Scoring, own: Array) -> Array:
        log_odds = self.log_odds(rows.zero_design, own).clip(-200, 200)
        return np.where(rows.y > 0, rows.y, -np.exp(log_odds))

    def by_parameter(self, rows: Rows, pair: Sequence[Array]) -> list[Array]:
        assert rows.zero_design is not None
        return [*pair[: self._split], *(pair[1] * column for column in rows.zero_design.T)]

    def parameter_terms(self, rows: Rows, eta: Array, own: Array) -> list[Array]:
        likelihood = self.likelihood(own)
        given = self.compiled_y(rows, own), rows.sizes, eta
        return self.by_parameter(
            rows, [all_terms(likelihood, k, *given) for k in (likelihood[1], likelihood[3])]
        )

    def row_constants(self, rows: Rows | Scoring, own: Array) -> Array:
        of_counts = self.counts.row_constants(rows, own[: self._split])
        return of_counts + log_expit(-self.log_odds(rows.zero_design, own))

    def constant_slopes(self, rows: Rows, own: Array) -> Array:
        chances = expit(self.log_odds(rows.zero_design, own))
        return np.array(self.by_parameter(rows, [0 * chances, -chances]))

    def variance(self, size: Any, rate: Any, dispersion: Any) -> Any:
        return self.counts.variance(size, rate, dispersion)

    def cdf(self, y: Any, size: Any, rate: Any, dispersion: Any) -> Any:
        return self.counts.cdf(y, size, rate, dispersion)

    def sample(self, size: Any, rate: Any, dispersion: Any, rng: np.random.Generator) -> Array:
        return self.counts.sample(size, rate, dispersion, rng)

    def with_presence(self, target: str, sizes: Array, draws: Array, presence: Any) -> Quantity:
        kind = NewRowOrZero if target == "response" else ExpectedValue
        return kind(growth=1.0, row=self.new_row_at(sizes, draws), presence=presence)

    def presence(self, design: Any, own: Array) -> Array:
        """Return the chance that each of some rows is no extra zero."""
        return expit(-self.log_odds(design, own))

    def score(
        self, laws: Any, rows: Scoring, own: Array, rng: np.random.Generator, counts: Any = None
    ) -> Pointwise:
        scored = super().score(laws, rows, own, rng, counts)
        return with_extra_zeros(scored, rows.y, self.presence(rows.zero_design, own), rng)

    def observe_with_zeros(
        self, pm: Any, eta: Any, rows: Rows, own: list[Any], **kwargs: Any
    ) -> Any:
        """Add the observed variable "y" to the current PyMC model."""
        presence = pm.math.sigmoid(
            -pm.math.dot(rows.zero_design, pm.math.stack(own[self._split :]))
        )
        mean = rows.sizes * pm.math.exp(eta)
        if self._split:
            return pm.ZeroInflatedNegativeBinomial("y", presence, mean, own[0], **kwargs)
        return pm.ZeroInflatedPoisson("y", presence, mean, **kwargs)

    def check_informative(self, rows: Rows, column: str) -> None:
        super().check_informative(rows, column)
        if rows.y.all():
            raise InputError(
                f"{column!r} has no zeros, so none can be extra. Use family={self.counts.name!r}."
            )

    def starting_values(self, rows: Rows) -> Array:
        """Start with half of the zeros as extra ones."""
        assert rows.zero_design is not None
        log_odds = np.full(len(rows.y), logit(np.mean(rows.y == 0) / 2))
        return np.append(
            self.counts.starting_values(rows), least_squares(rows.zero_design, log_odds)
        )

    def less_dispersed(self, own: Array) -> Array:
        return np.append(self.counts.less_dispersed(own[: self._split]), own[self._split :])

    def fit_without_field(self, rows: Rows, values: Values, free: Array) -> Array:
        plain = values.like(values.vector)
        plain.response = values.response[: self._split]
        return self.counts.fit_without_field(rows, plain, free)

    def boundaries(self, values: Values) -> dict[str, str]:
        edges = self.counts.boundaries(values)
        labels = [each.name for each in self.parameters[self._split :]]
        if len(labels) == 1 and values.response[-1] < -8:
            edges[labels[0]] = f"-infinity: no zeros are extra, so use family={self.counts.name!r}"
        return edges
