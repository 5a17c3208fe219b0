"""What the samplers share: their settings, and how warm-up learns a step size and a shape."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.runtime import Advance

type Draw = tuple[Array, dict[str, float]]
"""A position, and its statistics."""


@dataclass(frozen=True)
class RunSettings:
    """The length and tuning of a run."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    threads: int
    max_treedepth: int = 10


@dataclass
class Chains:
    """Positions (chain, draw, coordinate), and statistics (chain, draw) under ArviZ's names."""

    positions: Array
    stats: dict[str, Array]


class Run(ABC):
    """Chains that can be drawn from again. What they have drawn survives an interruption."""

    def __init__(self, target: Any, settings: RunSettings, rng: np.random.Generator) -> None:
        self.target = target
        self.settings = settings
        self.rng = rng
        self.kept: list[list[Draw]] = [[] for _ in range(settings.chains)]

    @abstractmethod
    def extend(self, draws: int, advance: Advance) -> None:
        """Add draws to each chain in `kept`."""

    def warm_up(self) -> int:
        """Return how many draws the next `extend` spends on tuning."""
        return 0 if self.kept[0] else self.settings.tune

    def chains(self) -> Chains | None:
        """Return as many draws as chains of one length can hold; None if there are under four."""
        lengths = [len(chain) for chain in self.kept]
        length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
        if length < 4:
            return None
        runs = [chain[:length] for chain in self.kept if len(chain) >= length]
        stats = {key: np.array([[s[key] for _, s in run] for run in runs]) for key in runs[0][0][1]}
        return Chains(np.array([[position for position, _ in run] for run in runs]), stats)


class StepSize:
    """Dual averaging of a step size towards a target acceptance rate (Hoffman and Gelman, 2014)."""

    def __init__(self, start: float, target: float, largest: float = math.inf) -> None:
        self.value = start
        self._target = target
        self._largest = math.log(largest)
        self.restart()

    def restart(self) -> None:
        """Forget the history, after the geometry has changed."""
        self._anchor = self._average = math.log(self.value)
        self._count = 0
        self._shortfall = 0.0

    def update(self, acceptance: float) -> None:
        """Learn from one acceptance probability."""
        self._count += 1
        self._shortfall += (self._target - acceptance - self._shortfall) / (self._count + 10)
        log_step = min(self._anchor - math.sqrt(self._count) * self._shortfall / 0.2, self._largest)
        self._average += (log_step - self._average) * self._count**-0.75
        self.value = math.exp(log_step)

    def settle(self) -> None:
        """Fix the step size at its average."""
        self.value = math.exp(self._average)


class Warmup:
    """Collects positions in doubling windows, and re-estimates their spread as each one closes.

    Attributes
    ----------
    factor : ndarray
        The Cholesky factor of the parameters' covariance.
    latent_sd : ndarray
        The latent coordinates' standard deviations.
    """

    def __init__(self, tune: int, parameters: int, latent: int) -> None:
        self.factor = np.eye(parameters)
        self.latent_sd = np.ones(latent)
        self._ends = [round(tune * share) for share in (0.1, 0.2, 0.4, 0.85)]
        self._window: list[Array] = []

    def observe(self, iteration: int, position: Array) -> bool:
        """Record a position, and return whether the spread has just changed."""
        self._window.append(position)
        if iteration + 1 not in self._ends:
            return False
        window = np.array(self._window)
        self._window = []
        if iteration + 1 == self._ends[0] or len(window) < 10:
            return False
        size = len(self.factor)
        centred = window - window.mean(axis=0)
        trust = len(window) / (len(window) + 5 * size + 10)
        observed = centred[:, :size].T @ centred[:, :size] / len(window)
        self.factor = np.linalg.cholesky(
            trust * observed + (1 - trust) * self.factor @ self.factor.T
        )
        self.latent_sd = np.sqrt(trust * centred[:, size:].var(0) + (1 - trust) * self.latent_sd**2)
        return True
