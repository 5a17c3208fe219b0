"""MCEMG and HMCEMG: the EM gradient algorithm, with expectations over draws of the latent field.

The missing data are the samplers' standardised latent coordinates rather than the field itself.
The likelihood and its maximum are the same, but far less information is missing, so the score is
less noisy and Louis's formula does not subtract two nearly equal numbers.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from skewfield.errors import InputError, whole_number
from skewfield.fields import MEAN, IndependentField
from skewfield.inference.leapfrog import State, acceptance, transition
from skewfield.inference.mcmc.chain import StepSize
from skewfield.inference.mcmc.metropolis import crank_nicolson
from skewfield.inference.mle import result
from skewfield.inference.mle.profile import profile_interval
from skewfield.inference.mle.result import Z_95
from skewfield.inference.objectives.propagated import PropagatedLikelihood
from skewfield.inference.optimise import Objective, curvature, maximise, on_space, whitening
from skewfield.inference.papers.em import HEIGHT_ERROR, EStep, Expectation, skewed_starts, solve
from skewfield.inference.papers.skewness_profile import SkewnessProfile
from skewfield.inference.plans import LATENT_DRAWS
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.inference.starting import starting_space, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.reuse import reused
from skewfield.numerics.special import LOG_2PI
from skewfield.parameters import Values
from skewfield.results.outcome import Outcome
from skewfield.results.thinning import evenly
from skewfield.runtime import thread_map

_FIRST_DRAWS = 100
_BURN_IN = 30
_CURVATURE_DRAWS = 60
_BATCHES = 20

type Move = Callable[[Objective, State, float, Array, np.random.Generator], tuple[State, float]]
"""Takes the density, state, step size and the draws' centre; returns a state and its acceptance."""


def _metropolis(
    density: Objective, state: State, step: float, centre: Array, rng: np.random.Generator
) -> tuple[State, float]:
    steps = min(math.ceil(3 / step**2), 30)
    accepted = 0.0
    for _ in range(steps):
        offset, log_ratio = crank_nicolson(state[0] - centre, step, rng)
        logp, gradient = density(centre + offset)
        chance = acceptance(logp - state[1] + log_ratio)
        accepted += chance / steps
        if rng.random() < chance:
            state = centre + offset, logp, gradient
    return state, accepted


def _hamiltonian(
    density: Objective, state: State, step: float, centre: Array, rng: np.random.Generator
) -> tuple[State, float]:
    steps = min(math.ceil(rng.uniform(1.0, 2.2) / step), 50)
    with np.errstate(all="ignore"):
        state, stats = transition(density, state, step * rng.uniform(0.7, 1.1), steps, rng)
    return state, stats["acceptance_rate"]


class MonteCarloEStep(EStep):
    """Averages over a chain that is retuned at the start of each E-step."""

    def __init__(
        self,
        model: Specification,
        move: Move,
        target_accept: float,
        max_draws: int,
        rng: np.random.Generator,
    ) -> None:
        self.target = target = LatentTarget(model)
        theta, mode = target.reference
        sample = mode.dual if isinstance(model.field, IndependentField) else mode.field
        starts = skewed_starts(model, theta, sample, lambda at: target.match(at).values[MEAN])
        self.profile = _profile(model, theta)
        self.held = list[int]()
        if self.profile:
            starts = [self.profile.best.values]
        target.space = starting_space(model, starts[0], use_priors=False)
        target.stretch = None
        target.slope_at_zero = 1.0
        super().__init__(target.space)
        self.starts = [self.space.position(start) for start in starts]
        if self.profile and not self.profile.is_regular:
            self.held = [self.space.coordinate(self.profile.name)]
        self._move = move
        self._rng = rng
        self._max_draws = max_draws
        self._step = StepSize(0.4, target_accept, largest=1.0)
        self._count = _FIRST_DRAWS
        self.draws = np.zeros((1, target.latent_size))
        self.peaks: list[tuple[Values, float]] = []
        """Each θ whose `height` was taken, with that height."""

    def __call__(self, position: Array, is_first: bool) -> Expectation:
        """Return the mean score, and the observed information by Louis's formula."""
        self._count = _FIRST_DRAWS if is_first else self._count
        if self.target(np.append(position, self.draws[-1]))[0] == -np.inf:
            return Expectation(np.full(len(position), np.nan))
        self.sample(position, self._count)
        scores = self._scores(position, self.draws)
        batches = np.array([part.mean(axis=0) for part in np.array_split(scores, _BATCHES)])
        few = evenly(len(scores), max(_CURVATURE_DRAWS, len(scores) // 8))
        complete = [
            (scores[few] - self._scores(position + h, self.draws[few])).mean(axis=0)
            if k not in self.held
            else 0 * h
            for k, h in enumerate(1e-3 * np.eye(len(position)))
        ]
        information = np.reshape(complete, (len(position),) * 2) / 1e-3 - _covariance(scores)
        information[self.held, self.held] = 1.0
        noise = _covariance(batches) / _BATCHES
        return Expectation(
            scores.mean(axis=0), (information + information.T) / 2, noise, len(scores)
        )

    def sharpen(self, factor: float) -> bool:
        """Grow the sample towards the size that the tolerance needs, at most fourfold."""
        before = self._count
        self._count = min(math.ceil(before * np.clip(1.5 * factor, 1.2, 4)), self._max_draws)
        return self._count > before

    def height(self, position: Array) -> float:
        """Estimate the log likelihood from a new sample."""
        self.sample(position, LATENT_DRAWS)
        loglik, error = self.log_likelihood(position)
        self.peaks.append(
            (self.space.values(position), loglik if error < HEIGHT_ERROR else math.nan)
        )
        return self.peaks[-1][1]

    def sample(self, position: Array, count: int) -> None:
        """Replace `draws` with a chain at this position."""
        density = self.target.given(self.space.values(position), self._move is _hamiltonian)
        centre = self.draws.mean(axis=0)
        # A mean of few draws is mostly noise, which would spoil the proposals that it centres.
        centre *= max(
            0.0, 1 - 3 * len(centre) / len(self.draws) / max(float(centre @ centre), 1e-9)
        )
        state = (self.draws[-1], *density(self.draws[-1]))
        draws = []
        self._step.restart()
        for iteration in range(_BURN_IN + count):
            state, accepted = self._move(density, state, self._step.value, centre, self._rng)
            draws.append(state[0])
            if iteration < _BURN_IN:
                self._step.update(accepted)
            if iteration + 1 == _BURN_IN:
                self._step.settle()
        self.draws = np.array(draws[_BURN_IN:])

    def log_likelihood(self, position: Array) -> tuple[float, float]:
        """Return a bridge estimate from N(0, I) (Meng and Wong, 1996), and its error."""
        target = self.target

        def log_ratios(draws: Array) -> Array:
            logp = [target(np.append(position, draw), False)[0] for draw in draws]
            return logp + ((draws**2).sum(axis=1) + draws.shape[1] * LOG_2PI) / 2

        ours = log_ratios(self.draws)
        theirs = log_ratios(self._rng.standard_normal(self.draws.shape))
        found = brentq(
            lambda c: expit(theirs - c).sum() - expit(c - ours).sum(),
            ours.min() - 1e4,
            ours.max() + 1e4,
        )
        overlap = max(float(expit(found - ours).sum()), 1e-9)
        error = (
            math.sqrt(sum(p.var() * len(p) for p in (expit(theirs - found), expit(found - ours))))
            / overlap
        )
        found += np.linalg.slogdet(target.modes.arrays[0].astype(float))[1]
        return found, error if overlap > 5 else math.inf

    def _scores(self, position: Array, draws: Array) -> Array:
        def score(draw: Array) -> Array:
            return self.target(np.append(position, draw))[1][: len(position)]

        scores = np.array(thread_map(score, draws, None if self.target.is_worth_threads else 1))
        scores[:, self.held] = 0.0
        return scores


def _profile(model: Specification, values: Values) -> SkewnessProfile | None:
    """Return the profile over a free skewness, if the field has one that EP can follow."""
    if not model.parameters.is_free(model.field.skew_name):
        return None
    key = model.field, model.covariance.key, model.response, str(model.parameters.priors)
    data = [x.tobytes() for x in (model.data.y, model.data.sizes, model.data.design)]
    try:
        build = partial(SkewnessProfile, model, values)
        return reused(model.sites.points, (*key, *data), build, is_transient=True)
    except (FloatingPointError, NotImplementedError):
        return None


def _covariance(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred / (len(rows) - 1)


def _fit(
    name: str,
    move: Move,
    target_accept: float,
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    *,
    max_iterations: int = 40,
    max_draws: int = 10_000,
    tolerance: float = 0.15,
) -> Outcome:
    """Fit by Monte Carlo EM, until within `tolerance` standard errors of the maximum."""
    if not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")
    result.require_a_maximum(model)
    expect = MonteCarloEStep(
        model, move, target_accept, whole_number(max_draws, "max_draws", least=_FIRST_DRAWS), rng
    )
    expect.tolerance = tolerance
    space = expect.space
    path, last, converged = solve(model, expect, max_iterations, name, progress)
    position = path[-1][0]
    expect.sample(position, LATENT_DRAWS)
    latent = np.array([expect.target.unpack(np.append(position, draw))[1] for draw in expect.draws])
    loglik, error = expect.log_likelihood(position)
    info: dict[str, Any] = (
        result.with_aic(loglik, space) | {"loglik_mcse": error} if error < HEIGHT_ERROR else {}
    )
    info["cautions"] = result.sign_cautions(model, expect.peaks)
    info["solver"] = expect.target.solver.describe()
    assert last.information is not None
    theta = space.values(position)
    intervals = {}
    cov = result.inverse_information(last.information, result.interior(model, theta))
    if expect.profile and expect.held:
        cov[:], intervals = np.nan, expect.profile.intervals(theta)
        info["cautions"].append(_held(expect.profile.name, *intervals[expect.profile.name]))
    elif (lacking := np.isnan(np.diag(cov))).any():
        intervals = _profile_intervals(model, theta, lacking)
    extras: dict[str, Any] = {"info": info, "latent": latent, "intervals": intervals}
    return result.report(model, space, path, cov, converged=converged, **extras)


def _held(name: str, lower: float, upper: float) -> str:
    finding = (
        "cannot identify the skewness" if lower <= 0 <= upper else "give the skewness no limit"
    )
    return (
        f"The data {finding}: {name} from {lower:.2f} to {upper:.2f} fits about equally well. It "
        "was held at the best of nine values, and every interval is from the profile likelihood, "
        "so there are no standard errors."
    )


def _profile_intervals(
    model: Specification, theta: Values, wanted: Array
) -> dict[str, tuple[float, float]]:
    """Return intervals from EP's likelihood, where the information gives none."""
    space = starting_space(model, theta, use_priors=False)
    objective = on_space(space, PropagatedLikelihood(model))
    found = dict[str, tuple[float, float]]()
    with suppress(NotImplementedError):
        optimum = maximise(
            objective, np.zeros(space.size), tolerance=1e-2, step_size=step_measure(space)
        )
        if not math.isfinite(optimum.value):
            return found
        information = curvature(objective, optimum, 0.1)
        errors = np.linalg.norm(space.scale @ whitening(information, 40.0), axis=1)
        ends = np.transpose([space.shifted(optimum.position, z * errors) for z in (-Z_95, Z_95)])
        for k, label in enumerate(model.parameters.free_priors):
            if wanted[k] and label in model.parameters.declared:
                ends[k] = profile_interval(objective, space, optimum, information, k, patience=5)
            if wanted[k]:
                estimate = theta.vector[space.free[k]]
                found[label] = min(ends[k, 0], estimate), max(ends[k, 1], estimate)
    return found


mcemg = partial(_fit, "mcemg", _metropolis, 0.3)
hmcemg = partial(_fit, "hmcemg", _hamiltonian, 0.8)
