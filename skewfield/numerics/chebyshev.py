"""A table of a smooth vector function of two variables, in Chebyshev cells built on demand."""

import math
import threading
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from skewfield.numerics.jit import Array, compiled
from skewfield.runtime import thread_map

# Where in a cell it is checked against direct computation: off every node, and near an edge.
_PROBES = np.array([-0.31, 0.83])
_BLOCK = 1024


class Cell(NamedTuple):
    """The terms of one cell: a row of coefficients for each pair of degrees."""

    coefficients: Array
    degrees: Array


@compiled
def _polynomials(t: float, highest: int) -> Array:
    table = np.zeros((2, highest + 2))
    table[0, 0] = 1.0
    table[0, 1] = t
    table[1, 1] = 1.0
    for k in range(2, highest + 1):
        table[0, k] = 2 * t * table[0, k - 1] - table[0, k - 2]
        table[1, k] = 2 * table[0, k - 1] + 2 * t * table[1, k - 1] - table[1, k - 2]
    return table


@compiled
def _interpolate(
    coefficients: Array, degrees: Array, x: float, y: float, x_rate: float, y_rate: float
) -> Array:
    """Return a cell's values at a point of the lattice, and a row of slopes for each rate not 0.

    The rates are the derivatives of the lattice's coordinates in the variables wanted.
    """
    highest = 0
    for k in range(len(degrees)):
        highest = max(highest, degrees[k, 0], degrees[k, 1])
    along_x = _polynomials(2 * (x - math.floor(x)) - 1, highest)
    along_y = _polynomials(2 * (y - math.floor(y)) - 1, highest)
    (terms, size) = coefficients.shape
    count = 3 if y_rate else 2 if x_rate else 1
    rows = np.empty((count, size), coefficients.dtype)
    w = np.zeros((3, terms + 3), coefficients.dtype)
    for k in range(terms):
        i = degrees[k, 0]
        j = degrees[k, 1]
        w[0, k], w[1, k] = along_x[0, i] * along_y[0, j], along_x[1, i] * along_y[0, j] * 2 * x_rate
        w[2, k] = along_x[0, i] * along_y[1, j] * 2 * y_rate
    # The coefficients are read from memory once, a block and four terms at a time.
    for start in range(0, size, _BLOCK):
        span = slice(start, min(start + _BLOCK, size))
        value = rows[0, span]
        slope = rows[min(1, count - 1), span]
        last = rows[count - 1, span]
        value[:] = 0.0
        slope[:] = 0.0
        last[:] = 0.0
        for k in range(0, terms, 4):  # Terms beyond the last repeat it, with no weight.
            a = coefficients[k, span]
            b = coefficients[min(k + 1, terms - 1), span]
            c = coefficients[min(k + 2, terms - 1), span]
            d = coefficients[min(k + 3, terms - 1), span]
            p = w[0, k:]
            q = w[1, k:]
            r = w[count - 1, k:]
            if count != 2:
                r0 = r[0]
                r1 = r[1]
                r2 = r[2]
                r3 = r[3]
                for i in range(value.size):
                    last[i] += r0 * a[i] + r1 * b[i] + r2 * c[i] + r3 * d[i]
            if count > 1:
                p0 = p[0]
                p1 = p[1]
                p2 = p[2]
                p3 = p[3]
                q0 = q[0]
                q1 = q[1]
                q2 = q[2]
                q3 = q[3]
                for i in range(value.size):
                    e = a[i]
                    f = b[i]
                    g = c[i]
                    h = d[i]
                    value[i] += p0 * e + p1 * f + p2 * g + p3 * h
                    slope[i] += q0 * e + q1 * f + q2 * g + q3 * h
    return rows


class ChebyshevTable(ABC):
    """Unit cells on a lattice, each checked against direct computation as it is built.

    A cell that misses its tolerance is rebuilt at a higher degree, and if that fails too it is
    left empty, for the caller to compute directly. What a cell holds never depends on the order
    in which cells were asked for, so threads can share a table and stay reproducible.

    Parameters
    ----------
    origin : float
        The x at which the lattice's cell 0 starts.
    widths : tuple of float
        A cell's size in x and y. A y width of 0 means that the function has no second variable.
    degree : int
        The degree tried first.
    budget : float
        Bytes to keep. Beyond it the least recently used cells are dropped, and rebuilt if needed.
    """

    trim = 0.5
    """The share of the tolerance that may be spent on dropping small terms."""
    y_degrees = 1.0
    """The degree in y, over that in x."""

    def __init__(
        self, origin: float, widths: tuple[float, float], degree: int, budget: float
    ) -> None:
        self.origin = origin
        self.widths = widths
        self.degree = degree
        self.budget = budget
        self.threads: int | None = None
        self._cells: dict[tuple[int, int], Cell | None] = {}
        self._last_used: dict[tuple[int, int], int] = {}
        self._clock = 0
        self._lock = threading.Lock()

    @abstractmethod
    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        """Return the function at (x, each y), a row each, and the error allowed in each row."""

    def built_together(self, j: int) -> list[int]:
        """Return the cells along y that are worth building along with cell j."""
        return [j]

    def lookup(self, x: float, y: float, dx: float, dy: float) -> Array | None:
        """Return a row of values, and of slopes times `dx` and `dy` unless 0; None in a gap."""
        x_width, y_width = self.widths
        x = (x - self.origin) / x_width
        y, y_rate = (y / y_width, dy / y_width) if y_width else (0.0, 0.0)
        cell = self.cell(math.floor(x), math.floor(y))
        return None if cell is None else _interpolate(*cell, x, y, dx / x_width, y_rate)

    def cell(self, i: int, j: int) -> Cell | None:
        """Return a cell, building it if need be."""
        self._clock += 1
        self._last_used[i, j] = self._clock
        try:
            return self._cells[i, j]
        except KeyError:
            with self._lock:
                if (i, j) not in self._cells:
                    self._make_room()
                    self._cells.update(self._build(i, self.built_together(j)))
                return self._cells[i, j]

    def _make_room(self) -> None:
        sizes = {key: cell.coefficients.nbytes for key, cell in self._cells.items() if cell}
        excess = sum(sizes.values()) - self.budget
        for key in sorted(sizes, key=lambda key: self._last_used.get(key, 0)):
            if excess <= 0:
                break
            excess -= sizes[key]
            del self._cells[key]

    def _build(self, i: int, js: list[int]) -> dict[tuple[int, int], Cell | None]:
        cells: dict[int, Cell | None] = dict.fromkeys(js)
        checks = self._sample(i, js, _PROBES, _PROBES)
        for degree in (self.degree, self.degree * 3 // 2, self.degree * 2):
            # No degree can help where the function itself is undefined.
            wanted = [j for j in js if cells[j] is None and np.isfinite(checks[j][1]).all()]
            if not wanted:
                break
            nodes = (chebyshev.chebpts2(round(degree * k) + 1) for k in (1, self.y_degrees))
            for j, (values, _) in self._sample(i, wanted, *nodes).items():
                cells[j] = _fit_cell(values, *checks[j], self.trim)
        return {(i, j): cell for j, cell in cells.items()}

    def _sample(
        self, i: int, js: list[int], x_nodes: Array, y_nodes: Array
    ) -> dict[int, tuple[Array, Array]]:
        x_width, y_width = self.widths
        y_nodes = y_nodes if y_width else np.zeros(1)
        ys = y_width * (np.array(js)[:, None] + (y_nodes + 1) / 2)
        xs = self.origin + x_width * (i + (x_nodes + 1) / 2)
        computed = thread_map(lambda x: self.compute(x, ys.ravel()), xs, self.threads)
        spans = (slice(k * len(y_nodes), (k + 1) * len(y_nodes)) for k in range(len(js)))
        return {
            j: (
                np.stack([values[span] for values, _ in computed]),
                np.stack([allowed[span] for _, allowed in computed]),
            )
            for j, span in zip(js, spans, strict=True)
        }


def _fit_cell(values: Array, probed: Array, allowed: Array, trim: float) -> Cell | None:
    """Interpolate values on Lobatto nodes, drop negligible terms, and check the result."""
    tolerance = allowed.max()
    nx, ny, size = values.shape
    for count, shape in ((nx, (1, nx, ny * size)), (ny, (nx, ny, size))):
        if count > 1:
            inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(count), count - 1))
            values = inverse @ values.reshape(shape)
    values = values.reshape(nx, ny, size)
    magnitude = np.maximum(values.max(axis=2), -values.min(axis=2))
    if not np.isfinite(magnitude).all():
        return None
    ascending = np.sort(magnitude.ravel())
    dropped = np.searchsorted(np.cumsum(ascending[:-1]), trim * tolerance)
    kept = magnitude >= ascending[dropped]
    degrees = np.ascontiguousarray(np.argwhere(kept))
    # Reading a large table is bound by memory, so it is kept in single precision if that will do.
    is_coarse = size > 1000 and tolerance > 4 * np.finfo(np.float32).eps * magnitude.max()
    cell = Cell(values[kept].astype(np.float32 if is_coarse else float, copy=False), degrees)
    along_x = chebyshev.chebvander(_PROBES, nx - 1)[:, None, degrees[:, 0]]
    along_y = chebyshev.chebvander(_PROBES[:ny], ny - 1)[None, :, degrees[:, 1]]
    error = np.abs((along_x * along_y) @ cell.coefficients - probed).max()
    return cell if error <= tolerance else None
