"""The driver that all the EM algorithms share.

An EM gradient step is (complete information)⁻¹ × (expected complete score). On sparse counts most
of that information is missing, so the steps are tiny long before the answer is near. The driver
therefore divides by the complete information less the missing information, which has the same
fixed points, and stops on the score rather than on the step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skewfield.errors import whole_number
from skewfield.inference.optimise import secant_update, whitening
from skewfield.inference.space import Space
from skewfield.inference.starting import law_starts, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.runtime import progress_bar

HEIGHT_ERROR = 0.5
"""The largest Monte Carlo error that a log likelihood may have and still be used."""
_WIDEST = 10.0

type Path = list[tuple[Array, dict[str, float]]]


@dataclass
class Expectation:
    """The result of an E-step, in a space's coordinates."""

    score: Array
    information: Array | None = None
    """Complete less missing information. If None, the last one is updated from the scores."""
    noise: Array | None = None
    """The score's Monte Carlo covariance, if it has one."""
    draws: int = 0


class EStep(ABC):
    """A way of taking expectations over the latent field."""

    tolerance = 1e-3
    """Stop when the estimates are within this many standard errors of a root of the score."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.starts = [np.zeros(space.size)]
        """Where to start: with a free skewness, on its likelier side and then on the other."""

    @abstractmethod
    def __call__(self, position: Array, is_first: bool) -> Expectation:
        """Take expectations at a position. The first must come with its information."""

    def sharpen(self, factor: float) -> bool:
        """Grow the Monte Carlo sample; return whether there was room to."""
        return False

    def height(self, position: Array) -> float:
        """Return the log likelihood where a run ended, or NaN if there is none to trust."""
        return math.nan


def skewed_starts(
    model: Specification, values: Values, sample: Array, shift: Callable[[Values], float]
) -> list[Values]:
    """Turn a Gaussian field's values into starts with the same level, well away from no skewness.

    `sample` suggests the sign, and `shift` gives the average mean of w.
    """
    for start in (starts := law_starts(model, values, sample, least_skew=1.5)):
        start.sigma /= model.field.innovation_moments(start.law)[1]
        if "Intercept" in model.coefficients:
            start.beta[model.coefficients.index("Intercept")] -= start.sigma * shift(start)
    return starts


def solve(
    model: Specification, expect: EStep, max_iterations: int, label: str, progress: bool
) -> tuple[Path, Expectation, bool]:
    """Return the path, the last expectation, and whether the score test passed.

    Each sign of the skewness can have its own maximum, so the higher of two runs is kept. With no
    likelihood to choose by, the second is made only if the first was trapped near zero skewness,
    which is a root of every score.
    """
    runs = []
    heights = []
    ranks = []
    for start in expect.starts:
        path, last, converged = _iterate(expect, start, max_iterations, label, progress)
        runs.append((path, last, converged))
        end = path[-1][0]
        shape = model.field.skew_strength(expect.space.values(end).law)
        height = expect.height(end) if len(expect.starts) > 1 else math.nan
        heights.append(height + HEIGHT_ERROR * converged)  # A converged run wins a tie.
        ranks.append((converged, min(shape, 1)))
        if math.isnan(height) and shape > 1:
            break
    return runs[int(np.argmax(heights)) if np.isfinite(heights).all() else ranks.index(max(ranks))]


def _iterate(
    expect: EStep, start: Array, max_iterations: int, label: str, progress: bool
) -> tuple[Path, Expectation, bool]:
    measure = step_measure(expect.space)
    position = start
    current = expect(position, True)
    inverse = np.eye(len(start))
    path = []
    reach = 1.0
    with progress_bar(label, None, progress):
        for iteration in range(whole_number(max_iterations, "max_iterations") + 1):
            if current.information is not None:
                root = whitening(current.information, _WIDEST)
                inverse = root @ root
            step = inverse @ current.score
            # Squared standard errors from the root: as it seems, and from noise alone.
            distance = float(current.score @ step)
            blur = 0.0 if current.noise is None else float(np.vdot(inverse, current.noise))
            stats = {"mc_error": blur**0.5, "draws": current.draws} if blur else {}
            path.append((position, {"score_norm": distance**0.5} | stats))
            if blur <= expect.tolerance**2 and distance <= expect.tolerance**2 + 2 * blur:
                if blur:  # The last step removes what the noisy step before it left.
                    path.append((position + step / max(1.0, measure(step)), {}))
                return path, current, True
            if iteration == max_iterations or not np.isfinite(distance):
                break
            if distance < 6 * blur:  # Noise is taking over, so draw more, or give up at the limit.
                has_grown = expect.sharpen(blur / expect.tolerance**2)
                if not has_grown and distance < 2 * blur:
                    break
            step /= max(1.0, measure(step) / reach)
            for _ in range(20):
                following = expect(position + step, False)
                # Not every method has a likelihood, so take its gain from the trapezoid rule.
                gain = (current.score + following.score) @ step / 2
                doubt = (
                    0.0 if current.noise is None else 2 * float(step @ current.noise @ step) ** 0.5
                )
                if gain > -doubt:
                    break
                step, reach = step / 2, min(reach, measure(step)) / 2
            else:
                break
            if following.information is None:
                inverse = secant_update(inverse, step, current.score - following.score)
            position = position + step
            current = following
            reach = min(1.0, 2 * reach)
    return path, current, False
