"""Expectation propagation (Minka, 2001) for counts over any field.

Each row's likelihood, and each of the field's own factors, is swapped for the Gaussian site that
gives its variable the same mean and variance. That is far closer than Laplace's approximation when
the counts are small.
"""

import math
from dataclasses import dataclass

import numpy as np

from skewfield.fields.propagation import Belief, GaussianFactors
from skewfield.numerics.count_terms import Likelihood, row_dispersion_slope, row_terms
from skewfield.numerics.fixed_point import settle
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.tilting import Tilted, cavity_of
from skewfield.parameters import Values
from skewfield.responses.counts import CountFamily
from skewfield.responses.latent_mode import Curvature, Mode
from skewfield.responses.rows import Rows

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2


@compiled
def _tilt(likelihood: Likelihood, y: Array, sizes: Array, cavity: Array, moments: Array) -> Array:
    """Return rows of `Tilted`, of slopes in the dispersion and of skewness, by Gauss-Hermite."""
    found, logs = np.zeros((5, y.size)), np.empty(_NODES.size)
    for r in range(y.size):
        centre, sd = moments[0, r], math.sqrt(moments[1, r])
        for g in range(logs.size):
            eta = centre + sd * _NODES[g]
            logs[g] = _LOG_WEIGHTS[g] + eta * (cavity[1, r] - cavity[0, r] * eta / 2)
            logs[g] += row_terms(likelihood, y[r], sizes[r], eta)[0]
        top, total, first, second, third = logs.max(), 0.0, 0.0, 0.0, 0.0
        for g in range(logs.size):
            t, mass = _NODES[g], math.exp(logs[g] - top)
            total, first = total + mass, first + mass * t
            second, third = second + mass * t * t, third + mass * t**3
            if likelihood[1] and mass:
                found[3, r] += mass * row_dispersion_slope(
                    likelihood, y[r], sizes[r], centre + sd * t
                )
        mean = first / total
        # Far from the fixed point, all the mass can fall on one node.
        variance = max(second / total - mean**2, 0.1)
        found[0, r], found[1, r] = top + math.log(total * sd), centre + sd * mean
        found[2, r], found[3, r] = variance * sd * sd, found[3, r] / total
        found[4, r] = (third / total - mean * (3 * variance + mean**2)) / variance**1.5
    return found


@dataclass
class Propagated(Mode):
    """EP's approximation: a `Mode` whose `terms` are those of the rows' Gaussian sites."""

    sites: Array
    """The rows' sites, and then the field's, for another run to start from."""
    by_dispersion: float
    skewness: Array
    """That of each row's η, with its true likelihood in place of its site."""

    def gradient(self, rows: Rows, prior: GaussianFactors) -> Values:
        """Return the gradient of `log_marginal`, where no coefficients were folded in."""
        gradient = prior.values.zeros()
        cov_grad = (np.outer(self.pull, self.pull) - self.curvature.precision) / 2
        gradient.beta[:], gradient.response[:] = self.terms[1] @ rows.design, self.by_dispersion
        gradient.sigma = (
            2 * np.vdot(cov_grad, self.cov) + self.pull @ prior.mean
        ) / prior.values.sigma
        prior.pull_back(self.pull, cov_grad, gradient)
        return gradient


def propagate(
    family: CountFamily,
    rows: Rows,
    prior: GaussianFactors,
    start: Array | None = None,
    design: Array | None = None,
    tolerance: float = 1e-3,
) -> Propagated:
    """Run EP at the prior's values, from some sites if given; `design` is as for `find_mode`.

    Raises
    ------
    FloatingPointError
        If it does not settle.
    """
    count, own, trend = len(rows.y), prior.values.response, rows.design @ prior.values.beta
    design = np.empty((count, 0)) if design is None else design
    order, starts = rows.rows_by_site
    first_rows, likelihood = order[starts[:-1]], family.likelihood(own)
    constant = family.row_constants(rows, own).sum()

    def update(sites: Array) -> tuple[Array, Array, Propagated]:
        (precision, linear), on_field = sites[:, :count], prior.take(sites[:, count:])
        offset = trend + prior.mean[rows.site_of]
        weights, slopes = precision.copy(), linear - precision * offset
        weights[first_rows] += on_field[0]
        slopes[first_rows] += on_field[1]
        curvature = Curvature(prior.cov, rows, design, weights)
        pull, b = curvature.newton_target(np.zeros(count), slopes)
        field = prior.mean + (moved := prior.cov @ pull)
        eta = offset + moved[rows.site_of] + design @ b
        moments = np.array([eta, curvature.row_variances()])
        cavity = cavity_of(sites[:, :count], *moments)
        found = _tilt(likelihood, rows.y, rows.sizes, cavity, moments)
        belief = Belief(field, curvature.variance, pull, curvature.explained)
        own_sites, own_moments, value = prior.update(sites[:, count:], belief)
        logs, tilted = eta * (linear - precision * eta / 2), Tilted(*found[:3])
        value += logs.sum() + field @ (on_field[1] - on_field[0] * field / 2)
        value += constant + tilted.log_ratio(*moments) - (pull @ moved + b @ b) / 2
        terms = np.array([logs, linear - precision * eta, precision, np.zeros(count)])
        value -= curvature.half_log_determinant
        result = Propagated(
            pull, b, field, eta, terms, prior.cov, curvature, value, sites, found[3].sum(), found[4]
        )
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
