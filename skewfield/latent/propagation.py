"""Expectation propagation (EP; Minka, 2001).

Each row's likelihood is swapped for the Gaussian site that gives its η the same mean and variance.
That is exact for Gaussian rows, and far closer than Laplace's for limits and small counts.
"""

from contextlib import suppress

import numpy as np

from skewfield.latent.approximation import Approximation
from skewfield.latent.factorisation import State
from skewfield.latent.system import FixedSystem
from skewfield.numerics.fixed_point import settle
from skewfield.numerics.jit import Array
from skewfield.numerics.tilting import cavity_of
from skewfield.parameters import Values

_LEAST_SITE = 1e-5  # Of the cavity's precision. A row that says nothing would have no weight.
_LEAST_SIGNED_SITE = -0.75  # A row that is not log-concave can widen its cavity.
_KNOWN = 1e-8  # The variance that stands for none, as a share of the site's.


class SiteApproximation(Approximation):
    """The Gaussian law in which given sites stand in for the inexact rows.

    Its `log_marginal` has those sites in place of the rows' likelihoods.
    """

    def __init__(
        self, conditional: FixedSystem, exact_sites: Array, own_sites: Array, near: State | None
    ) -> None:
        rows = conditional.rows
        offset = conditional.offset
        self.restart = own_sites
        sites = exact_sites.copy()
        sites[:, rows.inexact] = own_sites
        precision, linear = sites
        factorisation = conditional.factorise(precision)
        state = factorisation.solve(linear - precision * offset, near)
        x = offset + state.deviation
        slopes = factorisation.row_slopes(state, linear - precision * x)
        super().__init__(conditional, factorisation, state, slopes)
        log_sites = rows.terms(x)[0] if own_sites.shape != sites.shape else np.empty(len(x))
        log_sites[rows.inexact] = (x * (linear - precision * x / 2))[rows.inexact]
        self.log_marginal = log_sites.sum() + rows.constant
        self.log_marginal -= (state.u @ state.dual + factorisation.log_determinant) / 2


class Propagation(SiteApproximation):
    """The same, with one step of EP worked out. Its `restart` is the inexact rows' sites.

    Attributes
    ----------
    following : ndarray
        The sites that those rows would have next.
    skewness : ndarray
        That of each one's η, with its true likelihood in place of its site.
    """

    def __init__(
        self, conditional: FixedSystem, exact_sites: Array, own_sites: Array, near: State | None
    ) -> None:
        super().__init__(conditional, exact_sites, own_sites, near)
        rows = conditional.rows
        self._extras = np.zeros((3, 0))
        if own_sites.size:
            self.own_moments = np.ascontiguousarray(self.moments[:, rows.inexact])
            # With no field, a row's η can be known, and must still have a cavity to be tilted.
            is_known = self.own_moments[1] == 0
            self.own_moments[1, is_known] = _KNOWN / own_sites[0, is_known]
            cavity = cavity_of(own_sites, *self.own_moments)
            tilted, self._extras = rows.tilt(cavity, self.own_moments)
            least = _LEAST_SITE if rows.is_log_concave else _LEAST_SIGNED_SITE
            self.following = tilted.sites(cavity, least * cavity[0])
            self.log_marginal += tilted.log_ratio(*self.own_moments)
            if is_known.any():
                known = np.arange(len(self.x))[rows.inexact][is_known]
                self.slopes[known] = rows.terms(self.x)[1, known]
                self.following[:, is_known] = own_sites[:, is_known]
        self.skewness = self._extras[-1]

    def remaining_error(self) -> float:
        """Estimate how far `log_marginal` is from its value at EP's fixed point."""
        mean, variance = self.own_moments
        change = self.following - self.restart
        pull = np.zeros(len(self.x))
        pull[self.rows.inexact] = change[1] - change[0] * mean
        by_means = pull @ self.factorisation.solve(pull).deviation
        return float(by_means + np.sum((change[0] * variance) ** 2) / 2) / 2

    def gradient(self) -> Values:
        # At EP's fixed point the likelihood is stationary in the sites.
        gradient = self.prior_gradient()
        gradient.beta += self.slopes @ self.system.trend
        self.rows.add_anchor_gradient(self.slopes, gradient)
        self.rows.add_expected_gradient(self.moments, self._extras, gradient)
        return gradient


def propagate(
    conditional: FixedSystem, start: Array | None = None, tolerance: float = 1e-4, slack: float = 0
) -> Propagation:
    """Run EP until no row's mean or variance would move by `tolerance` of its own scale.

    With a `slack`, it also stops once the log marginal likelihood is within that.

    Raises
    ------
    FloatingPointError
        If it does not settle.
    """
    sites = conditional.rows.first_sites()
    first = sites[:, conditional.rows.inexact]
    if not first.size:
        return Propagation(conditional, sites, first, None)
    near = None

    def update(own_sites: Array) -> tuple[Array, Array, Propagation]:
        nonlocal near
        step = Propagation(conditional, sites, own_sites, near)
        near = step.state
        return step.following, step.own_moments, step

    def is_enough(step: Propagation) -> bool:
        return bool(slack) and step.remaining_error() < slack

    with np.errstate(all="ignore"):
        if start is not None:
            with suppress(FloatingPointError):  # A far start can mislead, where the rows' does not.
                return settle(update, start, tolerance, is_enough)[1]
            near = None
        return settle(update, first, tolerance, is_enough)[1]
