"""A term that is a vector of normal effects, each of which adds to some of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, vstack

from skewfield.files import variable_name
from skewfield.latent.blocks import Block, EffectsBlock
from skewfield.latent.priors import PrecisionPrior
from skewfield.numerics.jit import Array
from skewfield.parameters import Prior, Scales, Values
from skewfield.terms.base import ModelTerm, Placement
from skewfield.terms.precisions import ScaledPrecision, SeparatelyScaledPrecision, VaryingPrecision


@dataclass(frozen=True)
class Loading:
    """What the effects add to some rows, which have nothing of the term beyond them."""

    matrix: csr_array

    def __getitem__(self, rows: slice | Array) -> Self:
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{k: v[rows] for k, v in parts.items() if hasattr(v, "shape")})

    def fixed_matrix(self, term: str) -> csr_array:
        """Return the weights that rows need to join a system, which no parameter may move."""
        return self.matrix

    def weights(self, own: Array) -> csr_array:
        """Return each row's weights on the effects."""
        return self.matrix

    def unseen_variance(self, own: Array) -> Array:
        """Return the variance of what each row has beyond them."""
        return np.zeros(self.matrix.shape[0])

    def draw_unseen(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw that, a row for each draw."""
        return np.zeros((count, self.matrix.shape[0]))


class Effects(ModelTerm):
    """Every draw of a fit holds these, after the coefficients in `Values.beta`.

    Attributes
    ----------
    levels : list of str
        A label for each effect.
    loading : sparse array
        What each adds to each of the fitted rows.
    """

    levels: list[str]
    loading: csr_array
    precision: ScaledPrecision | SeparatelyScaledPrecision | VaryingPrecision

    @property
    def size(self) -> int:  # type: ignore[override]
        """How many effects there are."""
        return len(self.levels)

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read what the effects add to any rows."""
        raise NotImplementedError

    def reported(self) -> tuple[list[str], csr_array]:
        """Return the labels of the effects as users think of them, and the map to those."""
        return self.levels, eye_array(self.size, format="csr")

    def prior(self, own: Array) -> PrecisionPrior:
        """Return the effects' prior, with derivatives in the term's own parameters."""
        return self.precision.prior(own, np.eye(len(own)))

    def spread(self, own: Array) -> float:
        """Return about how much it adds to a typical row."""
        return float(np.sqrt(np.mean(self.loading.power(2) @ self.prior(own).variances)))

    def block(self, placement: Placement) -> EffectsBlock:
        """Return its part of the latent system."""
        return EffectsBlock(
            self.name, self.loading, self.precision, placement.effects, placement.own
        )

    def blocks_with(self, more: pd.DataFrame, placement: Placement) -> list[Block]:
        """Return its part of a system that has some more rows."""
        loading = vstack([self.loading, self.locate(more).fixed_matrix(self.name)], format="csr")
        return [EffectsBlock(self.name, loading, self.precision, placement.effects, placement.own)]

    def add_to_pymc(self, own: Sequence[Any], neighbours: int | None) -> Any:
        """Add standard normal scores, and the effects that follow from them."""
        import pymc as pm

        from skewfield.distributions.effects import coloured, loaded

        built = pm.modelcontext(None)
        dimension = variable_name(f"{built.name} {self.name} level".lstrip())
        built.add_coord(dimension, self.levels)
        scores = pm.Normal(variable_name(f"score[{self.name}]"), dims=dimension)
        if isinstance(self.precision, ScaledPrecision):
            effects = own[0] * loaded(csr_array(self.prior(np.ones(1)).roots[0]), scores)
        else:
            effects = coloured(self.prior, scores, own)
        name = variable_name(f"effect[{self.name}]")
        return loaded(self.loading, pm.Deterministic(name, effects, dims=dimension))

    def scores(self, own: Array, effects: Array) -> Array:
        """Return the PyMC model's scores, given a row of parameters and effects for each draw."""
        if isinstance(self.precision, ScaledPrecision):
            return (self.prior(np.ones(1)).roots[1] @ effects.T).T / own
        roots = (self.prior(each).smooth_root for each in own)
        return np.array([np.linalg.solve(root, k) for root, k in zip(roots, effects, strict=True)])

    def simulate(
        self, rows: pd.DataFrame, own: Array, neighbours: int | None, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """Draw new effects, and return what they add to some rows."""
        located = self.locate(rows)
        effects = self.prior(own).draw(rng)
        return located.weights(own) @ effects + located.draw_unseen(own, 1, rng)[0], {}


def sd_prior(scale: float, scales: Scales) -> Prior:
    """Return the default prior of a term's sd, where an sd of 1 adds `scale` to a typical row."""
    return Prior("HalfNormal", sigma=scales.field / scale)


def has_gone(spread: float, values: Values) -> bool:
    """Say whether a term that adds this much to a typical row adds nothing that matters."""
    return spread < 0.01 * values.sigma
