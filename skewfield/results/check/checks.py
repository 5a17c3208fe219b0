"""What is wrong with a fit, in plain words, and what to try."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skewfield.errors import SkewfieldWarning
from skewfield.parameters import density_of
from skewfield.results.check.approximation import approximation_findings
from skewfield.results.check.censored_rows import too_few_measured
from skewfield.results.check.direction import direction_findings
from skewfield.results.check.misfit import misfits
from skewfield.results.check.stated_errors import error_findings
from skewfield.results.diagnostics import chain_failures
from skewfield.results.record import FitRecord, Record


@dataclass(frozen=True, repr=False)
class Checks:
    """The findings of `Fit.check`. Iterating gives them all.

    Attributes
    ----------
    failures : tuple of str
        Reasons to doubt the computation.
    cautions : tuple of str
        Ways in which the model misses the data, and things that the data cannot tell.
    """

    failures: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether nothing at all was found."""
        return not (self.failures or self.cautions)

    def __iter__(self) -> Iterator[str]:
        return iter(self.failures + self.cautions)

    def __repr__(self) -> str:
        return "No problems found." if self.ok else "\n".join(f"- {finding}" for finding in self)


def warn_of(found: Checks, subject: str) -> None:
    """Warn of any findings, at the line that called the public function that calls this."""
    if not found.ok:
        warnings.warn(f"{subject} needs attention:\n{found}", SkewfieldWarning, stacklevel=3)


def failures(fit: Record) -> tuple[str, ...]:
    """Return the reasons to doubt the computation, each once."""
    of_chains = _chains(fit) if fit.plan.kind == "mcmc" else ()
    return tuple(dict.fromkeys([*fit.info.get("failures", ()), *of_chains]))


def check(fit: FitRecord, was_chosen: bool = False) -> Checks:
    """Run every check that applies to a fit's kind. One that `was_chosen` has met its rivals."""
    cautions = [*findings_of_response(fit, was_chosen), *fit.info.get("cautions", ())]
    if fit.plan.kind != "fixed":
        cautions += [*_long_range(fit), *direction_findings(fit)]
    cautions += approximation_findings(fit)
    if fit.plan.is_bayesian:
        cautions += _repeated_priors(fit)
    if fit.zero:
        cautions += [f"In the zero part: {each}" for each in check(fit.zero, True).cautions]
    return Checks(failures(fit), tuple(dict.fromkeys(cautions)))


def findings_of_response(fit: FitRecord, was_chosen: bool = False) -> Iterator[str]:
    """Caution about one response's rows and terms, whether or not it has the field to itself."""
    yield from error_findings(fit)
    yield from (each.words(was_chosen) for each in misfits(fit))
    yield from too_few_measured(fit)
    if fit.model.separation:
        yield f"{fit.model.separation} Only the prior bounds its coefficient."
    if fit.plan.kind != "fixed":
        typical = fit.draws.like(np.median(fit.draws.vector, axis=0))
        for term, own in fit.model.terms.with_own(typical):
            yield from term.cautions(own, typical)
        if fit.model.lattice:
            yield from fit.model.lattice.cautions(typical)


def _chains(fit: Record) -> Iterator[str]:
    tolerated = fit.model.tolerated_divergences
    return chain_failures(fit.summary, fit.theta.shape, fit.divergences, fit.info, tolerated)


def _long_range(fit: FitRecord) -> Iterator[str]:
    model = fit.model
    phi = float(np.median(fit.chains_of("phi")))
    extent = model.sites.extent
    kernel = model.covariance.kernel_at(np.median(fit.draws.covariance, axis=0))
    correlation = kernel(np.array([extent]), phi)[0]
    if model.parameters.is_free("phi") and correlation > 0.2:
        yield (
            f"The range reaches beyond the study area: with phi near {phi:.3g}, sites "
            f"{extent:.3g} apart still have correlation {correlation:.2f}. The data cannot "
            "separate sigma, phi and the intercept. Try a trend in the coordinates; maps within "
            "the area are still sound."
        )


def _repeated_priors(fit: FitRecord) -> Iterator[str]:
    for label, prior in fit.model.parameters.free_priors.items():
        if getattr(fit.model.parameters.declared.get(label), "ellipse", None):
            continue  # An angle is rightly unknown when the ellipse is near a circle.
        # Under the prior these levels are uniform, so their spread measures what was learnt.
        levels = density_of(prior).scipy.cdf(fit.chains_of(label))
        spread = levels.std() * 12**0.5
        shift = abs(levels.mean() - 0.5)
        if label == fit.model.field.skew_name and len(fit.model.field.parameters) == 1:
            if spread > 0.7 and 0.05 < np.mean(fit.chains_of(label) > 0) < 0.95:
                yield (
                    f"The data cannot identify the skewness: the posterior of {label} mostly "
                    "repeats its prior, and allows either sign. Do not interpret it; "
                    "field='gaussian' should predict about as well."
                )
        elif spread > 0.85 and shift < 0.1:
            yield (
                f"The posterior of {label} only repeats its prior, {prior}. Fix it, or choose "
                "that prior with care, since the data say little about it."
            )
