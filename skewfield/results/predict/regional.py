"""Each region's mean, total and share above a threshold, from joint draws over its cells."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from skewfield.errors import SkewfieldWarning, list_some, whole_number
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.predict.joint_draws import drawn_quantities, joint_draws_of
from skewfield.results.predict.regions import Regions
from skewfield.results.request import Request, check_levels
from skewfield.results.stack import Stack

_MOST_DENSE = 1000


class Tally:
    """Gathers the regions' figures from draws of one quantity, a batch at a time."""

    def __init__(self, regions: Regions, efforts: Array | None = None) -> None:
        self._regions = regions
        self._for_totals = None
        if regions.areas is not None and efforts is not None:
            self._for_totals = regions.areas.multiply(1 / efforts).tocsr()
        self._means: list[Array] = []
        self._shares: list[Array] = []
        self._totals: list[Array] = []
        self._moments: dict[str, list[Array]] = {name: [] for name in regions.coordinates}
        self._extents: list[Array] = []

    def add(self, values: Array, is_above: Array | None) -> None:
        """Take a column of the cells' values for each draw, and which are over any threshold."""
        self._means.append(self._regions.weights @ values)
        if is_above is not None:
            self._shares.append(self._regions.weights @ is_above)
        if self._for_totals is not None:
            self._totals.append(self._for_totals @ values)
            for name, along in self._regions.coordinates.items():
                self._moments[name].append(self._for_totals @ (along[:, None] * values))
        if is_above is not None and self._regions.areas is not None:
            self._extents.append(self._regions.areas @ is_above)

    def table(self, prob: float, threshold: float | None = None) -> pd.DataFrame:
        """Return each region's figures, with intervals of this probability."""
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        means = np.hstack(self._means)
        figures = {"mean": means.mean(axis=1), "sd": means.std(axis=1, ddof=1)}
        figures["lower"], figures["upper"] = np.quantile(means, levels, axis=1)
        if self._shares:
            shares = np.hstack(self._shares)
            figures["share_above"] = shares.mean(axis=1)
            figures["share_lower"], figures["share_upper"] = np.quantile(shares, levels, axis=1)
        if self._totals:
            totals = np.hstack(self._totals)
            figures["total"] = totals.mean(axis=1)
            figures["total_lower"], figures["total_upper"] = np.quantile(totals, levels, axis=1)
        regions = self._regions
        has_cells = pd.Series(regions.cells > 0, regions.index)
        table = pd.DataFrame(figures, regions.index).where(has_cells, axis=0)
        further = pd.DataFrame(self._for_decisions(means, prob, threshold), regions.index)
        return table.assign(cells=regions.cells).assign(**further.where(has_cells, axis=0))

    def _for_decisions(
        self, means: Array, prob: float, threshold: float | None
    ) -> dict[str, Array]:
        figures = {"ucl": np.quantile(means, prob, axis=1)}
        if threshold is not None:
            figures["p_mean_above"] = np.mean(means > threshold, axis=1)
        if self._extents:
            figures |= _with_interval("area_above", "area", np.hstack(self._extents), prob)
        for name, moments in self._moments.items() if self._totals else ():
            with np.errstate(invalid="ignore", divide="ignore"):
                centres = np.hstack(moments) / np.hstack(self._totals)
            figures |= _with_interval(f"centre_{name}", f"centre_{name}", centres, prob)
        return figures


def _with_interval(name: str, stem: str, draws: Array, prob: float) -> dict[str, Array]:
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    return {name: draws.mean(axis=1), f"{stem}_lower": lower, f"{stem}_upper": upper}


def efforts_in(model: Specification, request: Request, regions: Regions) -> Array | None:
    """Return the effort that each cell's value already holds, which a total must not count twice.

    It is None if no total is wanted.
    """
    if regions.areas is None:
        return None
    frame = request.rows.frame
    efforts = model.reader.effort_in_offset(frame)
    if request.target == "response":
        efforts = efforts * model.reader.sizes(frame)
    if not np.allclose(efforts, 1) and not np.allclose(efforts, regions.cell_areas):
        warnings.warn(
            "Each cell's value is for the exposure or offset that the grid gives it. A total is "
            "the value for one unit of that, times area, so area must be in those units. To add "
            "up the cells' values as they are, let area name that column.",
            SkewfieldWarning,
            stacklevel=4,
        )
    return efforts


def cell_values(
    stack: Stack, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> Iterator[Array]:
    """Yield joint draws in the data's own units, a few columns at a time."""
    for fit, share in stack.for_target(request.target).shares(count):
        own = request.under(fit.model)
        joint = joint_draws_of(fit, own, share, _MOST_DENSE)
        quantity = [*drawn_quantities(fit, own, joint, share, rng, _MOST_DENSE).values()][-1]
        for draw, eta in joint.batches(rng, progress):
            yield quantity.draw(eta, np.full(len(eta), draw), rng).T


def predict_regions(
    stack: Stack,
    request: Request,
    regions: Regions,
    threshold: float | None,
    prob: float,
    count: int,
    rng: np.random.Generator,
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `Fit.predict_regions`."""
    check_levels(prob, (), threshold)
    request.check_threshold(threshold)
    if request.target == "response" and not request.model.response.has_latent_field:
        request.model.reader.require_inverse("A regional mean")
    tally = Tally(regions, efforts_in(request.model, request, regions))
    for values in cell_values(stack, request, whole_number(count, "count", least=2), rng, progress):
        tally.add(values, None if threshold is None else values > threshold)
    table = tally.table(prob, threshold)
    _warn_of_long_tails(table)
    return table


def _warn_of_long_tails(table: pd.DataFrame) -> None:
    width = table["upper"] - table["lower"]
    is_carried_away = (table["mean"] > table["upper"] + width) & (width > 0)
    if is_carried_away.any():
        warnings.warn(
            f"The mean of {list_some(table.index[is_carried_away])} is far above its own interval, "
            "because a few cells have very long tails. Read the interval, and leave out any cells "
            "that predict marks as beyond_covariates.",
            SkewfieldWarning,
            stacklevel=4,
        )
