"""A model's latent system at a few values of its parameters."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skewfield.errors import InputError
from skewfield.latent import APPROXIMATIONS, Approximation
from skewfield.latent.blocks import Simulator
from skewfield.latent.forecasts import Forecaster
from skewfield.models.base import Model
from skewfield.models.plan import Integrated
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.thinning import representative, sigma_points
from skewfield.runtime import single_threaded_blas, thread_map

_FEW_VALUES = 400
_USUAL_DRAWS = 64
_FIELD_DRAWS = 2000
"""How many draws, over all the hyperparameters' values, give a large sparse system's variances."""


class _Point(NamedTuple):
    """What is kept from one value of the hyperparameters."""

    forecaster: Forecaster
    left_out: tuple[Array, Array] | None
    restart: Array


def at_prior_means(model: Model, draws: Values, integrates: Integrated) -> Values:
    """Return a copy of some draws, in which whatever is integrated out is at its prior mean."""
    draws = draws.copy()
    if integrates != "fields":
        draws.vector[:, model.effect_span] = 0.0
    if integrates == "coefficients":
        for label, (mean, _) in model.parameters.normal_coefficients.items():
            draws.vector[:, model.parameters.position[label]] = mean
    return draws


def few_of(model: Model, draws: Values, count: int | None) -> Values:
    """Return `count` of some draws; or by default the plan's number, as stand-ins if it is few."""
    varying = int(np.count_nonzero(np.ptp(draws.vector, axis=0)))
    fewest = max(model.plan.laws_to_mix, varying + 4)
    if varying and count is None and fewest < min(len(draws), _USUAL_DRAWS):
        bounds = model.parameters.lower, model.parameters.upper
        return draws.like(sigma_points(draws.vector, *bounds, fewest))
    return draws[representative(draws.vector, (count or _USUAL_DRAWS) if varying else 1)]


class SystemLaws:
    """The latent vector's law under each of some `draws`, which are `at_prior_means`.

    With `leaves_out`, each one's `points` keep the fitted rows' laws without them, too.
    """

    def __init__(
        self, model: Model, draws: Values, integrates: Integrated, leaves_out: bool = True
    ) -> None:
        self.draws = draws
        self.system = model.system(integrates)
        self._leaves_out = leaves_out
        self._approximate = APPROXIMATIONS[model.plan.approximation]
        is_cheap = self.system.stack.size <= _FEW_VALUES or model.plan.posterior == "plug-in"
        self._tolerance = 1e-5 if is_cheap else 1e-2

    def approximation(self, draw: int, start: Array | None) -> Approximation:
        """Return the law under one of `draws`."""
        with np.errstate(all="ignore"):
            return self._approximate(
                self.system.at(self.draws[draw], False), start, self._tolerance
            )

    @cached_property
    def points(self) -> list[_Point]:
        """What is kept of each of those laws. They all start from the first."""

        def point(draw: int, start: Array | None) -> _Point:
            law = self.approximation(draw, start)
            count = max(128, min(_FIELD_DRAWS // len(self.draws), int(4e7 // law.mean.size)))
            forecaster = law.factorisation.forecaster(law.state, count, np.random.default_rng(draw))
            return _Point(forecaster, law.left_out() if self._leaves_out else None, law.restart)

        with single_threaded_blas():
            first = point(0, None)
            rest = thread_map(lambda draw: point(draw, first.restart), range(1, len(self.draws)))
        return [first, *rest]

    def locate(self, new: Any) -> list[Any]:
        """Return what each block needs of some new rows."""
        return [block.locate(new) for block in self.system.blocks]

    def forecast(
        self, draw: int, located: list[Any], shape: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Return what `Forecaster` does, under one of `draws`."""
        return self.points[draw].forecaster(self.system.blocks, self.draws[draw], located, shape)

    def simulators(self, new: Any) -> list[Simulator | None]:
        """Prepare each block to be drawn at some new rows."""
        return [block.simulator(new, self.draws[0]) for block in self.system.blocks]

    def at_new_rows(
        self,
        law: Approximation,
        latent: Array,
        simulators: list[Simulator | None],
        rng: np.random.Generator,
    ) -> Array | float:
        """Draw what the blocks add to those rows, for each column of the latent vector."""
        parts = zip(simulators, self.system.stack.spans, strict=True)
        return sum(each(law.values, latent[span], rng) for each, span in parts if each)


def marginal_log_likelihoods(model: Model, draws: Values) -> Array:
    """Return log p(y | θ) under each of some draws, with every field integrated out."""
    if not model.field.is_gaussian:
        raise InputError(
            f"With limits, the {model.field.name} field's likelihood has no closed form. Use "
            "field='gaussian' for its sensitivity; az.psense(group='prior') works as it is."
        )
    laws = SystemLaws(model, draws, "fields")
    start = laws.approximation(0, None).restart
    return np.array(
        thread_map(lambda draw: laws.approximation(draw, start).log_marginal, range(len(draws)))
    )
