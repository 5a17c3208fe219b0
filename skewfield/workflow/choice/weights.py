"""From the candidates' forecasts of rows that they did not see, to their weights."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from skewfield.numerics.jit import Array
from skewfield.results.score.scores import Forecasts
from skewfield.workflow.choice.candidates import Candidate

NEGLIGIBLE = 2.0
"""A gap in elpd, in nats, that is not worth another parameter."""
GUARD = 1.03
"""How many times the reference's RMSE a candidate's may be."""
_LEAST_WEIGHT = 0.05
_MOST_ADDED = 2

type Judged = Mapping[Candidate, Forecasts]


def stacking_weights(members: Sequence[Forecasts]) -> Array:
    """Maximise the mixture's log density under a Dirichlet(2) prior (Yao and others, 2018)."""
    densities = np.array([each.log_density for each in members]).clip(-1e300)

    def loss(logits: Array) -> tuple[float, Array]:
        log_weights = log_softmax(logits)
        joint = densities + log_weights[:, None]
        counts = softmax(joint, axis=0).sum(axis=1) + 1
        value = logsumexp(joint - densities.max(axis=0), axis=0).sum() + log_weights.sum()
        return -value, np.exp(log_weights) * counts.sum() - counts

    return softmax(minimize(loss, np.zeros(len(members)), jac=True, tol=1e-8).x)


def rmse(forecasts: Forecasts) -> float:
    """Return the root mean squared error of the means, over the rows that were measured."""
    is_measured = ~np.isnan(forecasts.observed)
    return float(np.sqrt(np.mean((forecasts.observed - forecasts.mean)[is_measured] ** 2)))


def reference_of(judged: Judged) -> Candidate | None:
    """Return the candidate whose mean the others are held to: the logarithm, or else none."""
    known = [each for scale in ("log", None) for each in judged if each.transform == scale]
    return known[0] if known else None


def set_aside(judged: Judged, reference: Candidate | None) -> dict[Candidate, str]:
    """Return the candidates whose mean predicts worse than the reference's, each with a note."""
    if reference is None:
        return {}
    ratios = {each: rmse(judged[each]) / rmse(judged[reference]) for each in judged}
    return {
        each: f"set aside: the RMSE of its mean is {ratio:.2f} times that of {reference.name}"
        for each, ratio in ratios.items()
        if each != reference and not ratio <= GUARD
    }


def finalists(judged: Judged, reference: Candidate | None) -> list[Candidate]:
    """Return the candidates that are worth fitting in full.

    The cheap ones, over the plainest field, need only carry some weight. The reference stays,
    since its long tails insure the stack. A dearer one must add to the stack's log density.
    """
    if not judged:
        return []
    plainest = next(iter(judged)).field
    cheap = [each for each in judged if each.field == plainest and not each.is_anisotropic]
    cheap = cheap or [next(iter(judged))]
    weights = dict(zip(cheap, stacking_weights([judged[each] for each in cheap]), strict=True))
    found = [each for each in cheap if weights[each] >= _LEAST_WEIGHT or each == reference]
    for _ in range(_MOST_ADDED):
        others = [each for each in judged if each not in cheap + found]
        elpds = {each: _stacked_elpd(judged, [*found, each]) for each in others}
        if not elpds or max(elpds.values()) - _stacked_elpd(judged, found) < NEGLIGIBLE:
            break
        found.append(max(elpds, key=lambda each: elpds[each]))
    return found


def _stacked_elpd(judged: Judged, members: list[Candidate]) -> float:
    weights = stacking_weights([judged[each] for each in members])
    densities = [judged[each].log_density for each in members]
    return float(logsumexp(densities, axis=0, b=weights[:, None]).sum())
