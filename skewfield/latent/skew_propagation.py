"""Expectation propagation for counts over any dense field, including the skew ones.

Each row's likelihood, and each of the field's own factors, is swapped for the Gaussian site that
gives its variable the same mean and variance. That is far closer than Laplace's approximation when
the counts are small.
"""

from dataclasses import dataclass

import numpy as np

from skewfield.fields.propagation import Belief, GaussianFactors
from skewfield.latent.curvature import Curvature
from skewfield.latent.laplace import Mode
from skewfield.numerics.count_terms import tilt_by_counts
from skewfield.numerics.fixed_point import settle
from skewfield.numerics.jit import Array
from skewfield.numerics.tilting import Tilted, cavity_of
from skewfield.parameters import Values
from skewfield.responses.latent_family import LatentFamily
from skewfield.responses.rows import Rows


@dataclass
class Propagated(Mode):
    """EP's approximation: a `Mode` whose `terms` are those of the rows' Gaussian sites."""

    log_marginal: float
    sites: Array
    """The rows' sites, and then the field's, for another run to start from."""
    by_dispersion: float

    def gradient(self, rows: Rows, prior: GaussianFactors) -> Values:
        """Return the gradient of `log_marginal`."""
        gradient = prior.values.zeros()
        cov_grad = (np.outer(self.dual, self.dual) - self.curvature.precision) / 2
        gradient.beta[:] = self.terms[1] @ rows.design
        gradient.response[:] = self.by_dispersion
        gradient.sigma = (
            2 * np.vdot(cov_grad, prior.cov) + self.dual @ prior.mean
        ) / prior.values.sigma
        prior.pull_back(self.dual, cov_grad, gradient)
        return gradient


def propagate_with_field(
    family: LatentFamily,
    rows: Rows,
    prior: GaussianFactors,
    start: Array | None = None,
    tolerance: float = 1e-3,
) -> Propagated:
    """Run EP at the prior's values, from some sites if given.

    Raises
    ------
    FloatingPointError
        If it does not settle.
    """
    count = len(rows.y)
    own = prior.values.response
    trend = rows.design @ prior.values.beta
    no_columns = np.empty((count, 0))
    order, starts = rows.rows_by_site
    first_rows = order[starts[:-1]]
    likelihood = family.likelihood(own)
    constant = family.row_constants(rows, own).sum()

    def update(sites: Array) -> tuple[Array, Array, Propagated]:
        (precision, linear) = sites[:, :count]
        on_field = prior.take(sites[:, count:])
        offset = trend + prior.mean[rows.site_of]
        weights = precision.copy()
        slopes = linear - precision * offset
        weights[first_rows] += on_field[0]
        slopes[first_rows] += on_field[1]
        curvature = Curvature(prior.cov, rows.grouping, no_columns, weights)
        moved, dual, deviation = curvature.solve(slopes)
        field = prior.mean + moved
        eta = offset + deviation
        moments = np.array([eta, curvature.row_variances()])
        cavity = cavity_of(sites[:, :count], *moments)
        found = tilt_by_counts(likelihood, rows.y, rows.sizes, cavity, moments)
        belief = Belief(field, curvature.variance, dual, curvature.explained)
        own_sites, own_moments, value = prior.update(sites[:, count:], belief)
        logs = eta * (linear - precision * eta / 2)
        tilted = Tilted(*found[:3])
        value += logs.sum() + field @ (on_field[1] - on_field[0] * field / 2)
        value += constant + tilted.log_ratio(*moments) - dual @ moved / 2
        terms = np.array([logs, linear - precision * eta, precision, np.zeros(count)])
        value -= curvature.log_determinant / 2
        result = Propagated(field, dual, terms, curvature, value, sites, found[3].sum())
        following = np.hstack([tilted.sites(cavity), own_sites])
        return following, np.hstack([moments, own_moments]), result

    with np.errstate(all="ignore"):
        if start is not None:
            try:
                return settle(update, start, tolerance)[1]
            except FloatingPointError:
                pass  # A far start can mislead, where the data's own does not.
        rough = family.empirical_predictor(rows)
        _, slope, weight, _ = family.row_terms(rows, rough, own)
        start = np.hstack([[weight, slope + weight * rough], prior.first_sites()])
        return settle(update, start, tolerance)[1]
