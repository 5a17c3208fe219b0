"""Whether the model describes the data, as opposed to whether it was computed properly.

The tests use one value of the parameters, so they cost one decomposition. Together they raise a
false alarm on at most about one well-specified data set in twenty.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special, stats

from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.results.check.finding import LOOK_AT_THE_DATA, Misfit
from skewfield.results.check.means import mean_findings
from skewfield.results.check.residuals import central_draw, has_residuals, whitened_residuals
from skewfield.results.posterior import posterior_of
from skewfield.results.posterior.scoring import score_laws
from skewfield.results.record import FitRecord
from skewfield.solvers import SingularError

_FEWEST_ROWS = 20
_MOST_ROWS = 1500
_LEVEL = 0.015
_LATENT_DRAWS = 8


def misfits(fit: FitRecord) -> tuple[Misfit, ...]:
    """Return each way in which the data depart from the fitted model, with what to try."""
    return fit.keeping("misfits", partial(_tested, fit))


def _tested(fit: FitRecord) -> tuple[Misfit, ...]:
    # A likelihood method's latent draws are no posterior's, so their law is not known.
    is_testable = fit.plan.is_bayesian or (
        fit.plan.kind == "likelihood" and not fit.model.has_counts
    )
    if not is_testable or len(fit.model.sites) < _FEWEST_ROWS:
        return ()
    try:
        return tuple(_findings(fit))
    except SingularError:
        finding = (
            "The model cannot be tested against the data, because its correlation matrix is "
            "numerically singular. Look for rows entered twice, or fix a larger nugget."
        )
        return (Misfit(finding),)


def _findings(fit: FitRecord) -> Iterator[Misfit]:
    model = fit.model
    is_plain = not (
        model.response.has_latent_field or model.reader.is_transformed or model.settings.transform
    )
    may_transform = is_plain and bool(model.reader.zeros or (model.data.y > 0).all())
    may_lean = model.field.name != "nig" and bool(fit.plan.density)
    cures = ["transform='two_power'"] * may_transform + ["field='nig'"] * may_lean
    cures += ["family='negative_binomial'"] * (model.response.name == "poisson")
    posterior = posterior_of(fit)
    by_choice = ", or let sf.choose (--auto) compare models" * posterior.is_alone
    cure = f"Try {' or '.join(cures)}{by_choice}." if cures else LOOK_AT_THE_DATA
    if not posterior.has_field_draws or (model.has_counts and fit.plan.posterior == "system"):
        yield from _from_scores(model, posterior.score_rows(False, _LATENT_DRAWS), cure)
        return
    values, w = central_draw(fit)
    guide = model.approximated() if fit.plan.is_guided else None
    factor = (guide or model).solver().at(values.covariance, with_gradient=False)
    factor, some = factor.some_sites(_MOST_ROWS)  # Among many sites, any flaw is significant.
    if has_residuals(fit):
        residuals = whitened_residuals(fit, factor)
        if (p := stats.shapiro(_normal_scores(residuals.cdf()[some])).pvalue) < _LEVEL:
            yield Misfit(
                f"The whitened residuals do not follow the fitted law (p = {p:.1g}).", cure
            )
    if model.response.has_latent_field:
        scored = posterior.score_rows(False, _LATENT_DRAWS)
        yield from _from_scores(model, scored, cure)
        return
    laws = model.field.left_out(factor, values.law, w).affine(
        trend := model.data.trend[some] @ values.beta, values.sigma
    )
    yield from mean_findings(model, some, score_laws(model, laws, some, values))
    mixture = laws.integrate(model.field.grid_points(values.law[None]))[0]
    levels = mixture.cdf(trend + values.sigma * w[some])[0]
    yield from coverage_findings(levels, cure)
    growth = stats.spearmanr(mixture.mean[0], np.abs(levels - 0.5), alternative="greater")
    if growth.pvalue < _LEVEL:
        advice = "Try transform='two_power'." if may_transform else "Try a stronger transformation."
        yield Misfit(
            f"The errors grow with the predicted value (rank correlation {growth.statistic:.2f}), "
            f"so intervals are too wide where it is low and too narrow where it is high.",
            advice,
        )
    # Seeing no negative value is a surprise only if several were to be expected.
    if (
        may_transform
        and not model.reader.zeros
        and (below := mixture.cdf(np.array(0.0))[0]).sum() > -math.log(_LEVEL)
    ):
        yield Misfit(
            f"Every response is positive, but the model puts {below.mean():.0%} of its "
            "probability below zero, so maps will have negative bounds.",
            "Try transform='two_power'.",
        )


def _from_scores(model: Specification, scored: Pointwise, cure: str) -> Iterator[Misfit]:
    yield from mean_findings(model, slice(None), scored)
    shares = np.random.default_rng(0).random(len(model.data.y))
    yield from coverage_findings((scored.below + shares * (scored.up_to - scored.below))[-1], cure)


def coverage_findings(levels: Array, cure: str) -> Iterator[Misfit]:
    """Caution if too many or too few of some predictive levels lie in the central 95%."""
    covered = int(np.sum(np.abs(levels - 0.5) < 0.475))
    if stats.binomtest(covered, len(levels), 0.95).pvalue < _LEVEL:
        share = covered / len(levels)
        yield Misfit(f"The 95% leave-one-out intervals cover {share:.0%} of the rows.", cure)


def _normal_scores(levels: Array) -> Array:
    return special.ndtri(np.clip(levels, 1e-12, 1 - 1e-12))
