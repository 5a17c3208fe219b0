"""The blocks of the latent vector: what every one does, and those that weight the trend."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, eye_array

from skewfield.latent.priors import BlockPrior, PrecisionPrior
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_symmetric import SymmetricPattern
from skewfield.parameters import Values


class NewSites(NamedTuple):
    """New rows of one response.

    Attributes
    ----------
    design : ndarray or None
        None if one term is wanted by itself, without trend or nugget.
    by_term : dict
        For each term that is wanted, what it has read from the rows.
    """

    points: Array
    design: Array | None
    by_term: Mapping[str, Any]


class Noise(NamedTuple):
    """The variance that a field leaves to a continuous response's rows, and its gradient."""

    variance: float
    slopes: Array


type Simulator = Callable[[Values, Array, np.random.Generator], Array]
"""Returns what a block adds to new rows, a column for each column of its own values."""


class Block:
    """A block of u.

    Attributes
    ----------
    loading : sparse array
        Its columns of A: what each of its values adds to each row's η.
    pattern : tuple of ndarray, or None
        The starts and columns of B, if its prior is a `SparsePrior`.
    is_spatial : bool
        Whether it is a field, whose covariance is better added to others' than factorised.
    """

    loading: csr_array
    pattern: tuple[Array, Array] | None = None
    is_spatial = False

    @property
    def size(self) -> int:
        """How many values it has."""
        return self.loading.shape[1]

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        """Return its prior. `with_gradient` says that derivatives will be asked for."""
        raise NotImplementedError

    def describe(self) -> str:
        """Say how its prior is computed with, if there is a choice."""
        return ""

    def record(self, draws: Array, theta: Array) -> None:
        """Write columns of its draws into rows of parameter vectors, if they have a place there."""

    def locate(self, new: Any) -> Any:
        """Return what it needs of new rows at any parameters, or None if it adds nothing."""
        raise NotImplementedError

    def new_covariances(self, values: Values, where: Any) -> tuple[Array, Array]:
        """Return the covariances of what it adds to new rows with its values, and the variances."""
        raise NotImplementedError

    def new_weights(self, values: Values, where: Any) -> tuple[csr_array, Array]:
        """Return the weights that predict that from its values, and the variances that are left."""
        raise NotImplementedError

    def simulator(self, new: Any, reference: Values) -> Simulator | None:
        """Prepare to draw it jointly, at parameters like `reference`."""
        raise NotImplementedError


class NewEffects(Protocol):
    """What a term's effects add to new rows. `own` has the values of the term's parameters."""

    def weights(self, own: Array) -> csr_array:
        """Return each row's weights on the effects."""
        ...

    def unseen_variance(self, own: Array) -> Array:
        """Return the variance of what each row has beyond them, as a new level does."""
        ...

    def draw_unseen(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw that, a row for each draw."""
        ...


class Precision(Protocol):
    """The precision of a term's effects, as a function of its own parameters."""

    pattern: SymmetricPattern

    def prior(self, own: Array, jacobian: Array) -> PrecisionPrior:
        """Return the effects' prior, or raise FloatingPointError."""
        ...


class EffectsBlock(Block):
    """A term's effects.

    Parameters
    ----------
    positions, own_positions : ndarray of int
        Where the effects, and the term's parameters, are in the parameter vector.
    """

    def __init__(
        self,
        name: str,
        loading: csr_array,
        precision: Precision,
        positions: Array,
        own_positions: Array,
    ) -> None:
        self.name = name
        self.loading = loading
        self.pattern = precision.pattern.gram_rows
        self.positions = positions
        self._precision = precision
        self._own = own_positions

    def prior(self, values: Values, with_gradient: bool) -> PrecisionPrior:
        jacobian = np.zeros((len(self._own), len(values)))
        jacobian[np.arange(len(self._own)), self._own] = 1.0
        return self._precision.prior(values.vector[self._own], jacobian)

    def record(self, draws: Array, theta: Array) -> None:
        theta[:, self.positions] += draws.T

    def locate(self, new: NewSites) -> NewEffects | None:
        return new.by_term.get(self.name)

    def new_covariances(self, values: Values, where: NewEffects) -> tuple[Array, Array]:
        weights, unseen = self.new_weights(values, where)
        root = self.prior(values, False).roots[0]
        coloured = weights.toarray() @ root
        return coloured @ root.T, (coloured**2).sum(axis=1) + unseen

    def new_weights(self, values: Values, where: NewEffects) -> tuple[csr_array, Array]:
        own = values.vector[self._own]
        return where.weights(own), where.unseen_variance(own)

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        if (where := self.locate(new)) is None:
            return None

        def draw(values: Values, effects: Array, rng: np.random.Generator) -> Array:
            own = values.vector[self._own]
            return where.weights(own) @ effects + where.draw_unseen(own, effects.shape[1], rng).T

        return draw


class StandardBlock(Block):
    """Independent standard normal values."""

    def __init__(self, loading: Array) -> None:
        self.loading = csr_array(loading)
        self._pattern = SymmetricPattern([eye_array(self.size)])
        self.pattern = self._pattern.gram_rows

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        no_slopes = np.empty((0, self.size))
        jacobian = np.empty((0, len(values)))
        return PrecisionPrior(self._pattern, np.ones(self.size), lambda: no_slopes, jacobian)

    def locate(self, new: NewSites) -> Array | None:
        return None

    def new_covariances(self, values: Values, where: Array) -> tuple[Array, Array]:
        return where, (where**2).sum(axis=1)

    def new_weights(self, values: Values, where: Array) -> tuple[csr_array, Array]:
        return csr_array(where), np.zeros(len(where))

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        where = self.locate(new)
        return None if where is None else lambda values, own, rng: where @ own


class CoefficientsBlock(StandardBlock):
    """The coefficients that have Normal priors, as β = mean + axes @ b, with b standard normal.

    The axes make the design's columns orthogonal, since a trend in large coordinates has posterior
    correlations too close to 1.

    Parameters
    ----------
    design : ndarray
        The whole design.
    positions, sds : ndarray
        Which of its columns are theirs, and their priors' sds.
    """

    def __init__(self, design: Array, positions: Array, sds: Array) -> None:
        self.positions = positions
        turn = np.linalg.svd(design[:, positions] * sds, full_matrices=False)[2].T
        self.axes = sds[:, None] * turn
        super().__init__(design[:, positions] @ self.axes)

    def record(self, draws: Array, theta: Array) -> None:
        theta[:, self.positions] += draws.T @ self.axes.T

    def locate(self, new: NewSites) -> Array | None:
        return None if new.design is None else new.design[:, self.positions] @ self.axes
