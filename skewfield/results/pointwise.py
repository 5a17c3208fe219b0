"""How each draw predicts rows whose response is known: held-out rows, or each fitted row."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from skewfield.errors import InputError, name_rows
from skewfield.models.families import CountFamily
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.conditional import Conditional, grid_points, leave_one_out
from skewfield.numerics.jit import Array
from skewfield.numerics.root_table import RootTable
from skewfield.numerics.univariate import SiteCounts
from skewfield.results.neighbours import NeighbourPredictor
from skewfield.results.predictor import NewRows, field_values
from skewfield.results.quantities import NewCount, original_scale, rate_of
from skewfield.runtime import progress_bar, thread_map

if TYPE_CHECKING:
    from skewfield.results.fit import Fit

_REPLICATES, _MOST_VALUES = 1000, 1e7
_MOST_COMPANIONS = 10


class Pointwise(NamedTuple):
    """Results for each (draw, row); replicates have a further axis."""

    log_density: Array
    mean: Array
    original_mean: Array
    below: Array
    """P(Y < y)."""
    up_to: Array
    """P(Y ≤ y)."""
    replicates: Array


class _Scorer:
    """Scores fixed rows under one draw's laws."""

    def __init__(
        self, model: SpatialModel, y: Array, sizes: Array, points: int, draws: int, total: int
    ) -> None:
        self.family, self.original = model._family, original_scale(model)
        self.y, self.sizes, self.points = y, sizes, points
        # `total` counts the rows of every chunk, whose replicates are all kept.
        self.replicates = math.ceil(min(_REPLICATES, _MOST_VALUES / total) / draws)

    def continuous(self, law: Conditional, rng: np.random.Generator) -> Pointwise:
        mixture, log_mass = law.resolve(self.points, self.original.tilt if self.original else 0.0)
        cdf, mean = mixture.cdf(self.y)[0], mixture.mean[0]
        original = mixture.expect(self.original.value)[0] if self.original else mean
        replicates = mixture.invert(self._levels(rng))[0]
        return Pointwise(law.log_density(self.y, log_mass), mean, original, cdf, cdf, replicates)

    def counts(
        self, law: Conditional, rng: np.random.Generator, given: SiteCounts | None, both: SiteCounts
    ) -> Pointwise:
        """Integrate the site's value out, given the other counts there, then with its own."""
        family = self.family
        assert isinstance(family, CountFamily)
        mixture, log_mass = law.resolve(self.points, rate_of(family).tilt, given)
        log_density = law.resolve(self.points, 0.0, both)[1] - log_mass
        mean, rates = (
            self.sizes * mixture.expect(family.rate)[0],
            family.rate(mixture.invert(self._levels(rng))),
        )
        count = NewCount(family, self.sizes, np.array([both.alpha]))
        below, up_to = (count.cdf(y, rates)[0] for y in (self.y - 1, self.y))
        replicates = family.draw(self.sizes[:, None], rates[0], both.alpha, rng)
        return Pointwise(log_density, mean, mean, below, up_to, replicates)

    def alone(self, law: Conditional, rng: np.random.Generator, alpha: float) -> Pointwise:
        """Score counts whose laws already allow for everything else that is known."""
        count = len(self.y)
        own = SiteCounts(
            self.family.code, alpha, np.arange(count + 1), self.y, self.sizes, np.zeros(count)
        )
        return self.counts(law, rng, None, own)

    def _levels(self, rng: np.random.Generator) -> Array:
        phase = rng.uniform(1e-12, 1, (1, len(self.y), 1))
        return (np.arange(self.replicates) + phase) / self.replicates


def _stacked(results: list[Pointwise]) -> Pointwise:
    return Pointwise(*(np.array(part) for part in zip(*results, strict=True)))


def _joined(chunks: list[Pointwise]) -> Pointwise:
    return Pointwise(*(np.concatenate(part, axis=1) for part in zip(*chunks, strict=True)))


def held_out(fit: "Fit", new: Any, draws: int | None) -> tuple[Pointwise, pd.DataFrame]:
    """Score new rows, each by itself; return the results and the rows."""
    model = fit.model
    rows = NewRows.read(model, new)
    y, sizes = model._reader.response(rows.frame), model._reader.sizes(rows.frame)
    rows.warn_if_misplaced(model._observed.sites)
    predictor = fit._predictor(draws)

    def score_chunk(span: slice, chunk: NewRows) -> Pointwise:
        scorer = _Scorer(
            model, y[span], sizes[span], predictor.points, len(predictor.theta), len(y)
        )
        distances = predictor.distances(chunk)

        def score(draw: int) -> Pointwise:
            law = predictor.conditional(draw, chunk, distances)
            rng = np.random.default_rng([draw, span.start])
            if model._family.is_count:
                return scorer.alone(law, rng, predictor.theta[draw, ALPHA])
            if not law.scale.all():
                raise InputError(
                    "With no nugget the response is known exactly at a fitted site, so it has no "
                    f"density in {name_rows(chunk.frame.index[law.scale == 0])}. Fit a nugget."
                )
            return scorer.continuous(law, rng)

        return _stacked(thread_map(score, range(len(predictor.theta))))

    return _joined([score_chunk(*chunk) for chunk in predictor.chunks(rows)]), rows.frame


def left_out(model: SpatialModel, theta: Array, latent: Array | None, progress: bool) -> Pointwise:
    """Score each fitted row given the other rows, and given the latent field at the other sites."""
    data, inverse_root = model._observed, _inverse_roots(model, theta)
    scorer = _Scorer(
        model,
        data.y,
        data.sizes,
        grid_points(model._field, theta[:, SKEW]),
        len(theta),
        len(data.y),
    )
    companions = None if latent is None else _Companions(model)

    def score(draw: int) -> Pointwise:
        own, rng = theta[draw], np.random.default_rng(draw)
        w = field_values(model, own, None if latent is None else latent[draw])
        law = leave_one_out(model._field, own[SKEW], inverse_root(own[PHI], own[NUGGET]), w)
        trend = data.design @ own[BETA]
        advance(1)
        if companions is None:
            return scorer.continuous(law.affine(trend, own[SIGMA]), rng)
        law = law.take(data.site_of)
        crowded = companions.is_crowded
        law.centre[crowded], law.scale[crowded] = w[data.site_of[crowded]], 0.0
        return scorer.counts(
            law.affine(trend, own[SIGMA]), rng, *companions.counts(trend, own[ALPHA])
        )

    with progress_bar("Leaving each row out", len(theta), progress) as advance:
        return _stacked(thread_map(score, range(len(theta))))


def left_out_locally(predictor: NeighbourPredictor) -> Pointwise:
    """Score each fitted row from the other rows at the nearest sites."""
    model, data = predictor.model, predictor.model._observed
    rows = NewRows(model.data[model._is_observed], data.sites.points[data.site_of], data.design)
    parts = []
    for span, chunk in predictor.chunks(rows):
        law = predictor.conditional(0, chunk, chunk.points, np.arange(len(data.y))[span])
        scorer = _Scorer(model, data.y[span], data.sizes[span], predictor.points, 1, len(data.y))
        parts.append(
            _stacked(
                [scorer.alone(law, np.random.default_rng(span.start), predictor.theta[0, ALPHA])]
            )
        )
    return _joined(parts)


class _Companions:
    """For each row, the other rows at its site.

    With more than ten of them the latent value hardly depends on any one, so it is conditioned on
    rather than integrated out.
    """

    def __init__(self, model: SpatialModel) -> None:
        self._data, self._code = model._observed, model._family.code
        site_of = self._data.site_of
        order, starts = self._data.rows_by_site
        self.is_crowded = np.diff(starts)[site_of] > _MOST_COMPANIONS + 1
        members = np.split(order, starts[1:-1])
        groups = [
            np.array([r]) if self.is_crowded[r] else members[s] for r, s in enumerate(site_of)
        ]
        self._owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self._row = np.concatenate(groups)

    def counts(self, trend: Array, alpha: float) -> tuple[SiteCounts | None, SiteCounts]:
        """Return the counts at each row's site, without its own and with it."""

        def gather(keep: Array) -> SiteCounts:
            owner, row, data = self._owner[keep], self._row[keep], self._data
            starts = np.searchsorted(owner, np.arange(len(trend) + 1))
            return SiteCounts(
                self._code, alpha, starts, data.y[row], data.sizes[row], trend[row] - trend[owner]
            )

        others = self._owner != self._row
        return gather(others) if others.any() else None, gather(others | True)


def _inverse_roots(model: SpatialModel, theta: Array) -> Callable[[float, float], Array]:
    """Return a function for C^(-1/2): a table where there are enough draws to repay building it."""
    sites = model._observed.sites
    if len(np.unique(theta[:, PHI])) > 500 and len(sites) <= 500:
        nugget = None if model._parameters.is_free(NUGGET) else theta[0, NUGGET]
        return RootTable(sites, model.kernel, nugget, tolerance=1e-6).matrix

    @lru_cache(maxsize=1)
    def direct(phi: float, nugget: float) -> Array:
        own = np.zeros(theta.shape[1])
        own[PHI], own[NUGGET] = phi, nugget
        values, vectors = np.linalg.eigh(model._correlation(own))
        return (vectors / np.sqrt(values)) @ vectors.T

    return direct
