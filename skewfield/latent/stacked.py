"""Several responses as rows that are stacked, each with its own likelihood and its own terms."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from skewfield.latent.blocks import Block, NewSites, Simulator
from skewfield.latent.likelihoods import RowLikelihood
from skewfield.latent.priors import BlockPrior
from skewfield.numerics.jit import Array
from skewfield.numerics.tilting import Tilted
from skewfield.parameters import Values


class NewResponses(NamedTuple):
    """New sites, at which some of the responses are wanted. Their rows are stacked too.

    Attributes
    ----------
    design : ndarray or None
        That of the stacked rows, or None if the fields are wanted without trend or nugget.
    by_response : dict
        Each wanted response's own rows, by its position among all.
    same_row : ndarray of int
        Which fitted row each site is, so that it shares that row's nugget; or -1.
    """

    points: Array
    design: Array | None
    by_response: Mapping[int, NewSites]
    same_row: Array


class OneResponseBlock(Block):
    """A block that adds to one response alone, whose rows are a `span` of so many."""

    def __init__(self, block: Block, response: int, span: slice, rows: int) -> None:
        self._block = block
        self._response = response
        self.pattern = block.pattern
        self.is_spatial = block.is_spatial
        self.loading = _padded(block.loading, span.start, rows)

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        return self._block.prior(values, with_gradient)

    def record(self, draws: Array, theta: Array) -> None:
        self._block.record(draws, theta)

    def locate(self, new: NewResponses) -> tuple[Any, int, int] | None:
        own = new.by_response.get(self._response)
        where = None if own is None else self._block.locate(own)
        return None if where is None else (where, *self._place_among(new))

    def _place_among(self, new: NewResponses) -> tuple[int, int]:
        """Return where its response's new rows begin, and how many there are in all."""
        count = len(new.points)
        return count * list(new.by_response).index(self._response), count * len(new.by_response)

    def new_covariances(self, values: Values, where: Any) -> tuple[Array, Array]:
        cross, own = self._block.new_covariances(values, where[0])
        return _padded(cross, *where[1:]), _padded(own, *where[1:])

    def new_weights(self, values: Values, where: Any) -> tuple[sparse.csr_array, Array]:
        weights, left = self._block.new_weights(values, where[0])
        return _padded(weights, *where[1:]), _padded(left, *where[1:])

    def simulator(self, new: NewResponses, reference: Values) -> Simulator | None:
        own = new.by_response.get(self._response)
        if own is None or (draw := self._block.simulator(own, reference)) is None:
            return None
        return lambda *given: _padded(draw(*given), *self._place_among(new))


def _padded(rows: Any, first: int, total: int) -> Any:
    """Put zeros above and below some rows, which may be sparse."""
    if sparse.issparse(rows):
        starts = np.pad(rows.indptr, (first, total - first - rows.shape[0]), "edge")
        return sparse.csr_array((rows.data, rows.indices, starts), (total, rows.shape[1]))
    padded = np.zeros((total, *rows.shape[1:]))
    padded[first : first + len(rows)] = rows
    return padded


class StackedPart(NamedTuple):
    """One response's likelihood, which was made from values in that response's own layout.

    Attributes
    ----------
    positions : Values
        Where each of those is in the whole vector.
    noise_slopes : ndarray
        The gradient of its rows' noise, which the likelihood reports as if σ were that variance.
    """

    rows: RowLikelihood
    span: slice
    positions: Values
    noise_slopes: Array

    def owners(self, position: int) -> Iterator[tuple[int, float]]:
        """Yield the whole vector's parameters that one of its own stands for, with the slopes."""
        if position != self.positions.positions().sigma:
            yield self.positions.vector[position], 1.0
            return
        for owner in np.flatnonzero(self.noise_slopes).tolist():
            yield owner, self.noise_slopes[owner]

    def add(self, own: Values, gradient: Values) -> None:
        """Add a gradient in its own layout to one in the whole vector."""
        gradient.vector[self.positions.response] += own.response
        gradient.vector += own.sigma * self.noise_slopes


class StackedRows(RowLikelihood):
    """Each part's rows in turn."""

    def __init__(self, parts: Sequence[StackedPart]) -> None:
        self._parts = parts
        self._count = parts[-1].span.stop
        self.anchor = self._joined([part.rows.anchor for part in parts])
        self.noise = self._joined([part.rows.noise for part in parts])
        self.constant = sum(part.rows.constant for part in parts)
        inexact = [np.arange(self._count)[part.span][part.rows.inexact] for part in parts]
        self.inexact = np.concatenate(inexact)
        ends = np.cumsum([0, *map(len, inexact)]).tolist()
        self._among_inexact = [slice(*ends[k : k + 2]) for k in range(len(parts))]

    def _joined(self, each: list[Any]) -> Array:
        joined = np.empty(self._count)
        for part, own in zip(self._parts, each, strict=True):
            joined[part.span] = own
        return joined

    def terms(self, x: Array) -> Array:
        return np.hstack([part.rows.terms(x[part.span]) for part in self._parts])

    def add_gradient(self, x: Array, multipliers: tuple[Any, Any, Any], gradient: Values) -> None:
        first, second, third = (np.broadcast_to(each, len(x)) for each in multipliers)
        for part in self._parts:
            span = part.span
            own = part.positions.zeros()
            part.rows.add_gradient(x[span], (first[span], second[span], third[span]), own)
            part.add(own, gradient)

    def add_anchor_gradient(self, offset_grad: Array, gradient: Values) -> None:
        for part in self._parts:
            own = part.positions.zeros()
            part.rows.add_anchor_gradient(offset_grad[part.span], own)
            part.add(own, gradient)

    def rough_predictor(self) -> Array:
        return self._joined([part.rows.rough_predictor() for part in self._parts])

    def first_sites(self) -> Array:
        return np.hstack([part.rows.first_sites() for part in self._parts])

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        each = [
            part.rows.tilt(*(np.ascontiguousarray(rows[:, span]) for rows in (cavity, moments)))
            for part, span in zip(self._parts, self._among_inexact, strict=True)
        ]
        tilted, extras = (np.hstack(pieces) for pieces in zip(*each, strict=True))
        return Tilted(*tilted), extras

    def add_expected_gradient(self, moments: Array, extras: Array, gradient: Values) -> None:
        for part, span in zip(self._parts, self._among_inexact, strict=True):
            own = part.positions.zeros()
            part.rows.add_expected_gradient(moments[:, part.span], extras[:, span], own)
            part.add(own, gradient)

    def parameter_moves(self, slopes: Array) -> Iterator[tuple[int, Any, Any]]:
        for part in self._parts:
            for position, *moves in part.rows.parameter_moves(slopes[part.span]):
                padded = np.zeros((2, self._count))
                padded[0, part.span], padded[1, part.span] = moves
                for owner, slope in part.owners(position):
                    yield owner, slope * padded[0], slope * padded[1]

    def own_curvature(self, x: Array, slopes: Array) -> Array:
        each = [part.rows.own_curvature(x[part.span], slopes[part.span]) for part in self._parts]
        return block_diag(*each)
