"""The parameters of the field that several responses share.

Each range, and the nugget, is a part with a covariance matrix B between the responses. A B is its
sds and its partial correlations along a vine, any values of which make it positive definite.
Beta priors on those give the correlation matrix the LKJ law (Lewandowski and others, 2009).
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from skewfield.errors import InputError, suggest
from skewfield.latent.coregionalised import Structure
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Values
from skewfield.space import Sites

LKJ = 2.0
"""The shape of the LKJ prior on each part's correlation matrix."""
SHRINKAGE = 2.0
"""The weight on the log determinant of each part's correlation matrix, in maximum likelihood."""
_EVEN_SHARES = 0.5
_SEPARABLE = 0.9
_TINY = 1e-60


class Member(NamedTuple):
    """What the shared field needs to know of a response. `scale` is a typical sd."""

    name: str
    scale: float
    has_nugget: bool
    is_continuous: bool


class _FreePart(NamedTuple):
    """A B that is estimated: its responses in order of name, and where its parameters are."""

    index: int  # type: ignore[assignment]
    members: list[int]
    sds: slice
    partials: slice


class Coregionalisation:
    """The ranges, and then each free part's sds and partial correlations, as `own`.

    A partial correlation ρ is held as (1 + ρ)/2.

    Attributes
    ----------
    parts : list of str
        Such as "1", "2" and "nugget".
    fixed : dict of str to ndarray
        The ranges and matrices that were given, by label.
    priors : dict
        Each parameter's prior or fixed value.
    """

    def __init__(
        self, members: Sequence[Member], sites: Sites, ranges: int, given: Mapping[str, Any]
    ) -> None:
        self.members = members
        self.ranges = ranges
        self.parts = [*map(str, range(1, ranges + 1)), "nugget"]
        self.fixed = _checked(given, self.parts, len(members))
        self._range_priors = range_priors(sites, ranges)
        parameters = [
            Parameter(
                f"phi[{part}]",
                f"range {part}, in {{distance}}",
                Prior("LogNormal", mu=mu, sigma=sd),
                lower=0,
            )
            for part, (mu, sd) in zip(self.parts, self._range_priors, strict=False)
        ]
        self._free = []
        by_name = sorted(range(len(members)), key=lambda j: members[j].name)
        for index, part in enumerate(self.parts):
            own = [j for j in by_name if members[j].has_nugget or part != "nugget"]
            if own and f"B[{part}]" not in self.fixed:
                sds, partials = _parameters_of(part, [members[j] for j in own])
                ends = np.cumsum([len(parameters), len(sds), len(partials)]).tolist()
                self._free.append(_FreePart(index, own, slice(*ends[:2]), slice(*ends[1:])))
                parameters += sds + partials
        self.parameters = tuple(parameters)
        self._noisy = np.flatnonzero(np.diagonal(self.matrices(np.full(len(parameters), 0.5))[-1]))
        self.priors: dict[str, Any] = {each.name: each.prior for each in parameters}
        self.priors |= {
            k: v if isinstance(v, Prior) else float(v) for k, v in given.items() if k in self.priors
        }

    def matrices(self, own: Array) -> Array:
        """Return each part's B, for one vector or a stack of them."""
        count = len(self.members)
        matrices = np.zeros((*own.shape[:-1], len(self.parts), count, count), own.dtype)
        for index, part in enumerate(self.parts):
            matrices[..., index, :, :] = self.fixed.get(f"B[{part}]", 0.0)
        for index, members, sds, partials in self._free:
            root = own[..., sds, None] * _vine_factor(2 * own[..., partials] - 1, len(members))
            matrices[..., index, np.array(members)[:, None], members] = root @ root.swapaxes(-1, -2)
        return matrices

    def own_of(self, ranges: Array, matrices: Array) -> Array:
        """Undo `matrices`, given the ranges too."""
        own = np.empty((*ranges.shape[:-1], len(self.parameters)))
        own[..., : self.ranges] = ranges
        for index, members, sds, partials in self._free:
            matrix = matrices[..., index, np.array(members)[:, None], members]
            own[..., sds] = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
            own[..., partials] = (1 + _vine_partials(correlation_of(matrix))) / 2
        return own

    def structure(self, own: Array, shared: Array) -> Structure:
        """Return the field, given the values that its correlations share."""
        matrices = self.matrices(own)
        shapes = np.repeat(shared[..., None, :], self.ranges, axis=-2)
        shapes[..., 0] = own[..., : self.ranges]
        separable = np.zeros(matrices.shape[:-3] + matrices.shape[-1:], own.dtype)
        noisy = self._noisy
        nugget = matrices[..., -1, noisy[:, None], noisy]
        if noisy.size and np.linalg.eigvalsh(correlation_of(nugget.real)).min() > 1e-10:
            # So much of each one's variance given the others can be taken out of all at once.
            given_others = 1 / np.diagonal(np.linalg.inv(nugget), axis1=-2, axis2=-1)
            separable[..., noisy] = _SEPARABLE * given_others / noisy.size
        return Structure(
            matrices, shapes, separable * [each.is_continuous for each in self.members]
        )

    def structure_with_slopes(self, values: Values, first: int) -> tuple[Structure, Structure]:
        """Return it and its gradient, by complex steps. `own` begins at `first` in the vector."""
        at = np.append(values.positions().covariance[2:], first + np.arange(len(self.parameters)))
        stepped = np.tile(values.vector.astype(complex), (len(at), 1))
        stepped[np.arange(len(at)), at] += 1j * _TINY
        each = self.structure(stepped[:, first:], values.like(stepped).covariance)
        slopes = [np.zeros((*part.shape[1:], len(values))) for part in each]
        for slope, part in zip(slopes, each, strict=True):
            slope[..., at] = np.moveaxis(part.imag, 0, -1) / _TINY
        return Structure(*(np.ascontiguousarray(part[0].real) for part in each)), Structure(*slopes)

    def starting_values(self, sds: Array, phi: float) -> Array:
        """Return a start, given each response's rough sd and their typical range."""
        own = np.full(len(self.parameters), 0.5)
        own[: self.ranges] = phi
        shares = [0.8, 0.2]
        if self.ranges == 2:
            own[:2] = phi / 2, max(2 * phi, math.exp(self._range_priors[1, 0]))
            shares = [0.45, 0.35, 0.2]
        for part in self._free:
            own[part.sds] = sds[part.members] * shares[part.index] ** 0.5
        return own

    def penalty(self, own: Array, gradient: Array) -> float:
        """Return what maximum likelihood adds to keep the parts apart, and add its gradient."""
        total = 0.0
        if self.ranges > 1:  # One of two ranges could otherwise run to infinity.
            centres, sds = self._range_priors.T
            scores = (np.log(own[:2]) - centres) / sds
            gradient[:2] -= scores / sds / own[:2]
            total -= scores @ scores / 2
        if len(self.members) == 1:
            return total
        variances = np.diagonal(self.matrices(own).sum(axis=0))
        counts = np.bincount(
            [j for part in self._free for j in part.members], minlength=len(variances)
        )
        for _, members, sds, partials in self._free:
            shares = own[sds] ** 2 / variances[members]
            total += _EVEN_SHARES * np.log(shares).sum()
            gradient[sds] += 2 * _EVEN_SHARES * (1 - counts[members] * shares) / own[sds]
            held = own[partials]
            total += SHRINKAGE * np.log(4 * held * (1 - held)).sum()
            gradient[partials] += SHRINKAGE * (1 / held - 1 / (1 - held))
        return float(total)

    def correlations(self, own: Array) -> dict[str, Array]:
        """Return each estimated correlation by its label, for one vector or a stack of them."""
        each = correlation_of(self.matrices(own))
        names = [member.name for member in self.members]
        return {
            f"corr[{self.parts[part.index]}][{names[j]}, {names[k]}]": each[..., part.index, j, k]
            for part in self._free
            for j, k in combinations(sorted(part.members), 2)
        }

    @property
    def reported(self) -> list[str]:
        """The labels of a summary, in which correlations stand in place of the partial ones."""
        correlations = self.correlations(np.full(len(self.parameters), 0.5))
        labels = [each.name for each in self.parameters[: self.ranges]]
        for index, members, _, _ in self._free:
            part = self.parts[index]
            labels += [f"sigma[{part}][{self.members[j].name}]" for j in sorted(members)]
            labels += [label for label in correlations if label.startswith(f"corr[{part}]")]
        return labels


def range_priors(sites: Sites, count: int) -> Array:
    """Return the mean and sd of each range's logarithm. The second leans to the long side."""
    shortest = math.log(sites.spacing)
    longest = math.log(sites.extent / 3)
    first = (shortest + longest) / 2, max(1, (longest - shortest) / 2)
    return np.array([first, (longest, 0.8)][:count])


def correlation_of(covariance: Array) -> Array:
    """Return the correlation matrix of a covariance matrix, or of each in a stack."""
    sds = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300))
    return covariance / sds[..., None] / sds[..., None, :]


def _parameters_of(part: str, members: list[Member]) -> tuple[list[Parameter], list[Parameter]]:
    where = "from row to row" if part == "nugget" else f"at range {part}"
    sds = [
        Parameter(
            f"sigma[{part}][{k.name}]",
            f"how much {k.name} varies {where}",
            Prior("HalfNormal", sigma=1.5 * k.scale),
            lower=0,
        )
        for k in members
    ]
    partials = []
    for j, k in zip(*np.tril_indices(len(members), -1), strict=True):
        shape = LKJ + (len(members) - 2 - k) / 2
        first, second = members[k].name, members[j].name
        meaning = f"how {first} and {second} go together {where}"
        prior = Prior("Beta", alpha=shape, beta=shape)
        partials.append(
            Parameter(f"partial[{part}][{first}, {second}]", meaning, prior, lower=0, upper=1)
        )
    return sds, partials


def _vine_factor(partials: Array, count: int) -> Array:
    """Return the Cholesky factor of the correlation matrix that has these partial correlations."""
    triangle = np.zeros((*partials.shape[:-1], count, count), partials.dtype)
    triangle[..., *np.tril_indices(count, -1)] = partials
    left = np.ones(triangle.shape, partials.dtype)
    left[..., 1:] = np.cumprod(np.sqrt(1 - triangle[..., :-1] ** 2), axis=-1)
    return (triangle + np.eye(count)) * left


def _vine_partials(correlation: Array) -> Array:
    """Undo `_vine_factor`, given the matrix itself."""
    factor = np.linalg.cholesky(correlation + 1e-15 * np.eye(correlation.shape[-1]))
    left = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1])
    below = np.tril_indices(correlation.shape[-1], -1)
    return factor[..., *below] / left[..., *below]


def _checked(given: Mapping[str, Any], parts: list[str], count: int) -> dict[str, Array]:
    known = [*(f"phi[{k}]" for k in parts[:-1]), *(f"B[{k}]" for k in parts)]
    fixed = {}
    for label, value in given.items():
        if label not in known:
            raise InputError(f"This model has no parameter {label!r}. {suggest(label, known)}")
        shape = (count, count) if label.startswith("B") else ()
        if isinstance(value, Prior) and not shape:
            continue
        try:
            fixed[label] = value = np.asarray(value, dtype=float).reshape(shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"{label} can only be fixed, at an array of shape {shape}.") from error
        if not (_is_semidefinite(value) if shape else value > 0):
            raise InputError(f"{label} must be positive, or a positive semi-definite matrix.")
    return fixed


def _is_semidefinite(matrix: Array) -> bool:
    return np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] >= -1e-12 * matrix.max()
