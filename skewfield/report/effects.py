"""The response along each covariate and term."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skewfield.data import columns
from skewfield.errors import InputError
from skewfield.report.style import COLOURS, figure, literal
from skewfield.results.fit import Fit, record_of
from skewfield.results.predict.curves import columns_with_effects

_MOST_PANELS = 12
_MOST_LABELS = 25
_POINTS = 101


def effects(fit: Fit, names: str | Sequence[str] | None = None) -> Figure:
    """Plot the median and interval of `Fit.effect_of`, in the response's own units.

    Parameters
    ----------
    fit : Fit
        Whose curves to show.
    names : str or sequence of str, optional
        By default every column that the formula has a curve along, up to twelve.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Raises
    ------
    InputError
        If the formula has no such covariate or term.

    Examples
    --------
    >>> import skewfield as sf
    >>> model = sf.SpatialModel("log(zinc) ~ s(dist)", sf.datasets.load("meuse"), field=None)
    >>> sf.plots.effects(sf.fit(model, "ml", seed=1)).axes[0].get_xlabel()
    'dist'
    """
    model = record_of(fit).model
    every = columns_with_effects(model)
    wanted = every[:_MOST_PANELS] if names is None else [names] if isinstance(names, str) else names
    if not wanted:
        raise InputError("The formula has no covariate or term to plot.")
    across = min(len(wanted), 3)
    canvas, axes = figure(math.ceil(len(wanted) / across), across, (4.2, 3.2))
    quantity = model.reader.response_columns[0] if model.original else model.reader.response_name
    if model.has_counts:
        quantity = f"{model.family.rate_name} of {quantity}"
    for ax, name in zip(axes, wanted, strict=False):
        table = fit.effect_of(name, points=_POINTS)
        curve = table[
            [("original_" if model.original else "") + k for k in ("median", "lower", "upper")]
        ]
        if len(table) == _POINTS and table.index.dtype.kind in "fM":
            _line(ax, curve, columns.column(model.observed_frame, str(table.index.name)))
        else:
            _levels(ax, curve)
        ax.set(xlabel=literal(table.index.name), ylabel=literal(quantity))
    for ax in axes[len(wanted) :]:
        ax.set_visible(False)
    if names is None and len(every) > len(wanted):
        canvas.suptitle(f"The first {len(wanted)} of {len(every)} columns")
    return canvas


def _line(ax: Any, curve: Any, observed: Any) -> None:
    median, lower, upper = curve.to_numpy().T
    ax.fill_between(curve.index, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(curve.index, median, color=COLOURS[0])
    rug = observed.drop_duplicates()[:2000]
    ax.plot(rug, np.zeros(len(rug)), "|", color="0.4", transform=ax.get_xaxis_transform())


def _levels(ax: Any, curve: Any) -> None:
    is_crowded = len(curve) > _MOST_LABELS
    curve = curve.sort_values(curve.columns[0]) if is_crowded else curve
    median, lower, upper = curve.to_numpy().T
    ax.vlines(range(len(curve)), lower, upper, color=COLOURS[0], alpha=0.5, rasterized=is_crowded)
    ax.plot(median, "." if is_crowded else "o", color=COLOURS[0], rasterized=is_crowded)
    if is_crowded:
        ax.set(xticks=[], title=f"{len(curve):,} levels, in order")
    else:
        ax.set_xticks(range(len(curve)), map(literal, curve.index), rotation=45 * (len(curve) > 5))
