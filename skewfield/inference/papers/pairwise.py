"""QPEM and APEM: EM on the pairwise likelihood, in time and memory linear in the sites."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from skewfield.errors import InputError, choose, name_rows, whole_number
from skewfield.inference.mle import result
from skewfield.inference.papers.em import EStep, Expectation, skewed_starts, solve
from skewfield.inference.papers.pair_laws import PAIR_LAWS, TwoSiteLaw, WholeFieldLaw
from skewfield.inference.papers.pairs import (
    CORRELATION,
    DISPERSION,
    SCALE,
    SKEWNESS,
    SiteRows,
    pair_scores,
    site_modes,
)
from skewfield.inference.papers.pairwise_errors import PairwiseErrors
from skewfield.inference.starting import starting_space
from skewfield.models.plan import Neighbourhood
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses import Rows
from skewfield.results.outcome import Outcome
from skewfield.results.thinning import evenly
from skewfield.runtime import thread_map
from skewfield.space import Sites

MAX_PAIRS = 30_000_000
_USUAL_NEIGHBOURS = 28  # As within three steps on a square grid.
_BLOCK = 2500
_ERROR_NODES = 4  # Standard errors need far less accuracy than estimates.


def find_pairs(sites: Sites, radius: float | None) -> tuple[Array, float]:
    """Return the pairs of sites within a radius, and that radius."""
    if radius is None:
        probe = sites.points[evenly(len(sites), 5000)]
        reach = sites.tree.query(probe, k=[min(_USUAL_NEIGHBOURS + 1, len(sites))])[0]
        radius = float(np.quantile(reach, 0.4))
    if not radius > 0:
        raise InputError(f"radius must be positive, not {radius}.")
    count = (sites.tree.count_neighbors(sites.tree, radius * (1 + 1e-9)) - len(sites)) // 2
    if not 0 < count <= MAX_PAIRS:
        raise InputError(
            f"A radius of {radius:.4g} gives {count:,} pairs; it must give from 1 to "
            f"{MAX_PAIRS:,}. Neighbouring sites are about {sites.spacing:.4g} apart."
        )
    pairs = sites.tree.query_pairs(radius * (1 + 1e-9), output_type="ndarray")
    return pairs.astype(np.int64, copy=False), float(radius)


def _rule(nodes: int) -> Array:
    if not nodes:
        return np.empty((2, 0))
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return np.array([points, np.log(weights / weights.sum()) + points**2 / 2])


class PairwiseEStep(EStep):
    """Sums expected scores over pairs: on `nodes` nodes a side, or if 0 in closed form."""

    def __init__(
        self, model: Specification, pairs: Array, nodes: int, law: type[TwoSiteLaw] = TwoSiteLaw
    ) -> None:
        self.model = model
        self.pairs = pairs
        points = model.sites.points
        self.distances = np.sqrt(sum((x[pairs[:, 0]] - x[pairs[:, 1]]) ** 2 for x in points.T))
        self.law = law(model, self.distances)
        starts = skewed_starts(
            model,
            *model.rough_fit(),
            lambda at: self.law.mean(at) - self.law.level(at) / at.sigma,
        )
        super().__init__(starting_space(model, starts[0], use_priors=False))
        self.starts = [self.space.position(start) for start in starts]
        self._rule = _rule(nodes)
        self._rough = _rule(min(nodes, _ERROR_NODES))
        # Each site counts about once, so that the tolerance means what it does for a likelihood.
        self._weight = len(points) / (2 * len(pairs))

    def __call__(self, position: Array, is_first: bool) -> Expectation:
        """Take expectations; the pairs' scores also give their information (Meilijson, 1989)."""
        return self.evaluate(position, self.model.data, self._rule, is_first, None)[0]

    def natural(self, position: Array) -> Array:
        """Return the position whose intercept is the model's own, without the law's `level`."""
        if not (level := self.law.level(theta := self.space.values(position))):
            return position
        theta.beta[self.model.coefficients.index("Intercept")] -= level
        found = position.copy()
        count = len(self.space.parameters.free_beta)
        found[:count] = self.space.position(theta)[:count]
        return found

    def height(self, position: Array) -> float:
        """Return the pairs' log likelihood, where their law is right enough to choose a sign by."""
        is_whole = isinstance(self.law, WholeFieldLaw)
        return self._weight * self.log_likelihood(position) if is_whole else np.nan

    def score(self, position: Array, data: Rows) -> Array:
        """Return the score that other counts would give."""
        return self.evaluate(position, data, self._rough, False, 1)[0].score

    def log_likelihood(self, position: Array) -> float:
        """Return the pairwise log likelihood, which without quadrature is approximate."""
        data = self.model.data
        own = self.space.values(position).response
        constants = data.by_site(self.model.family.row_constants(data, own))
        return float(
            self.evaluate(position, data, self._rule, False, None)[1] + constants[self.pairs].sum()
        )

    def evaluate(
        self, position: Array, data: Rows, rule: Array, is_first: bool, threads: int | None
    ) -> tuple[Expectation, float]:
        """Go through the pairs in blocks."""
        model = self.model
        theta = self.space.values(position)
        (order, starts) = data.rows_by_site
        design = data.design[order]
        jacobian = self.space.jacobian(position)
        likelihood = model.family.likelihood(theta.response)
        means, mean_slopes = (x[data.site_of[order]] for x in self.law.site_means(theta))
        # The means' slopes ride along as covariates.
        trend = design @ theta.beta + means
        design = np.hstack([design, mean_slopes])
        rows = SiteRows(likelihood, starts, data.y[order], data.sizes[order], trend, design)
        given = theta.sigma, rows, site_modes(rows, theta.sigma)

        def block(start: int) -> tuple[Any, ...]:
            span = slice(start, start + _BLOCK)
            rhos, slopes = model.covariance.between_with_slopes(
                self.distances[span], theta.covariance
            )
            found, loglik = pair_scores(
                self.law.forms(theta, rhos), *given, self.pairs[span], rhos, rule
            )
            each = model.parameters.values(np.zeros((len(found), len(theta))))
            each.beta[:], each.sigma = found[:, : theta.beta.size], found[:, SCALE]
            each.covariance[:] = (found[:, CORRELATION] * slopes).T
            each.law[:], each.response[:] = found[:, SKEWNESS, None], found[:, DISPERSION, None]
            if mean_slopes.size:
                each.vector += found[:, theta.beta.size : SCALE]
            scores = each.vector[:, self.space.free] @ jacobian
            return scores.sum(axis=0), scores.T @ scores if is_first else 0.0, loglik

        parts = thread_map(block, range(0, len(self.pairs), _BLOCK), threads)
        score, information, loglik = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return Expectation(
            score * self._weight, information * self._weight if is_first else None
        ), float(loglik)


def _cautions(model: Specification, pairs: Array, radius: float, law: object) -> Iterator[str]:
    data = model.data
    if (alone := np.bincount(pairs.ravel(), minlength=len(data.sites))[data.site_of] == 0).any():
        yield (
            f"No other site lies within {radius:.4g} of {name_rows(data.index[alone])}, so the "
            "estimates ignore the counts there. Raise radius to include them."
        )
    if model.is_binary:
        yield (
            "Pairs of binary values say little about sigma, and a sigma that is too large inflates "
            "every coefficient. Check them by hmcemg or nuts, on a part of the data if need be."
        )
    if model.field.skew_name and not isinstance(law, WholeFieldLaw):
        shifted = (
            "" if model.field.name == "fcsn" else ", and the intercept is not the whole field's"
        )
        yield (
            "pair_law='two-site' gives each pair the two-site field, "
            "which a pair within a larger skew field "
            f"does not follow. The skewness can be far off, even in sign{shifted}. Use hmcemg or "
            "nuts before interpreting it."
        )


def _fit(
    name: str,
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    nodes: int,
    radius: float | None,
    max_iterations: int,
    neighbours: int,
    law: type[TwoSiteLaw] = TwoSiteLaw,
) -> Outcome:
    result.require_a_maximum(model)
    data = model.data
    neighbours = whole_number(neighbours, "neighbours")
    pairs, radius = find_pairs(data.sites, radius)
    expect = PairwiseEStep(model, pairs, nodes, law)
    path, _, converged = solve(model, expect, max_iterations, name, progress)
    position = path[-1][0]
    theta = expect.space.values(position)
    mean = theta.sigma * expect.law.mean(theta)
    sd = theta.sigma * model.field.innovation_moments(theta.law)[1]
    info: dict[str, Any] = {"radius": radius, "pairs": len(pairs), "neighbours": neighbours}
    info |= {"field_mean": float(mean), "field_sd": float(sd)}
    if nodes:
        info["pairwise_loglik"] = expect.log_likelihood(position)
    info["cautions"] = list(_cautions(model, pairs, radius, expect.law))
    is_whole = isinstance(expect.law, WholeFieldLaw)
    info["pair_law"] = "whole" if is_whole or not model.field.skew_name else "two-site"
    means = expect.law.offsets(theta)
    errors = PairwiseErrors(model, expect.space, position, expect.score, rng, expect.law.offsets)
    info["latent_mean"] = errors.latent_mean(float(means[data.site_of].mean()), expect.law)
    spread, intervals = errors.of_parameters(expect.natural, expect.law, info["cautions"])
    path = [(expect.natural(at), stats) for at, stats in path]
    extras: dict[str, Any] = {"converged": converged, "info": info, "intervals": intervals}
    outcome = result.report(model, expect.space, path, spread, **extras)
    nearest = Neighbourhood(neighbours, float(mean), float(sd))
    outcome.plan = replace(model.plan, neighbours=None, density="dense", neighbourhood=nearest)
    if np.ptp(means):
        outcome.groups["field_means"] = xr.Dataset(
            {"mean": ("site", means + expect.law.level(theta))}
        )
    return outcome


def qpem(
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    *,
    radius: float | None = None,
    nodes: int = 6,
    max_iterations: int = 200,
    neighbours: int = 60,
) -> Outcome:
    """Fit by pairwise EM with adaptive Gauss-Hermite quadrature (Varin, Høst and Skare, 2005)."""
    nodes = whole_number(nodes, "nodes", least=3)
    return _fit("qpem", model, rng, progress, nodes, radius, max_iterations, neighbours)


def apem(
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    *,
    radius: float | None = None,
    max_iterations: int = 200,
    neighbours: int = 60,
    pair_law: str = "whole",
) -> Outcome:
    """Fit by pairwise EM with each pair's Gaussian or CSN approximation."""
    law = choose(PAIR_LAWS, pair_law, "pair_law")
    law = law if model.field.skew_name else TwoSiteLaw
    return _fit("apem", model, rng, progress, 0, radius, max_iterations, neighbours, law)
