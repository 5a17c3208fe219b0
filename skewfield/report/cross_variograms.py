"""The cross-variograms of a joint fit."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from skewfield.report.style import COLOURS, distance_unit, figure, literal
from skewfield.results.fitted import whole_record_of
from skewfield.results.record import FitRecord
from skewfield.results.several.fit import JointFit
from skewfield.results.thinning import evenly

_MOST_ROWS = 2000
_BINS = 12


def _residuals(fit: FitRecord) -> np.ndarray:
    """Return each row's departure from its trend, on the field's scale; NaN for a limit."""
    model, data = fit.model, fit.model.data
    draws = fit.draws[evenly(len(fit.draws), 50)]
    if model.has_counts:
        modelled = model.response.empirical_predictor(data)
    else:
        modelled = np.mean(
            [model.continuous.modelled(data.per_size, own) for own in draws.response], axis=0
        )
    residuals = modelled - data.trend @ draws.beta.mean(axis=0)
    residuals[data.hidden] = np.nan
    return residuals


def cross_variograms(fit: JointFit) -> Figure:
    """Plot each pair's cross-variogram, from the rows that have both, against the fitted one."""
    record = whole_record_of(fit)
    model = record.model
    names = model.names
    residuals = np.concatenate([*map(_residuals, record.margins), [np.nan]])
    table = residuals[model.values_by_row]
    edges = np.linspace(0, model.sites.extent / 3, _BINS + 1)
    h = np.linspace(0, edges[-1], 100)
    curves = []
    for values in record.draws[evenly(len(record.draws), 50)]:
        structure = model.structures(values)[0]
        parts = [1 - model.covariance.at_distance(h, shape) for shape in structure.shapes]
        curves.append(np.tensordot(np.transpose([*parts, np.ones(len(h))]), structure.matrices, 1))
    curve = np.mean(curves, axis=0)
    canvas, axes = figure(len(names), len(names), (3.0, 2.3))
    for ax, (j, k) in zip(axes, product(range(len(names)), repeat=2), strict=True):
        ax.set_visible(k <= j)
        rows = np.flatnonzero(~np.isnan(table[:, [j, k]]).any(axis=1))
        if k <= j and len(rows) > 1:
            rows = rows[evenly(len(rows), _MOST_ROWS)]
            first, second = (table[rows[each]] for each in np.triu_indices(len(rows), 1))
            pairs = pd.DataFrame({"h": pdist(model.sites.places[rows])})
            if model.sites.has_time:  # Only rows at one time are paired.
                pairs["h"] = pairs["h"].mask(pdist(model.sites.points[rows, -1:]) > 0)
            pairs["half"] = (first - second)[:, j] * (first - second)[:, k] / 2
            binned = pairs.groupby(pd.cut(pairs["h"], edges.tolist()), observed=True).mean()
            ax.plot(binned["h"], binned["half"], "o", color="black", markersize=3)
        ax.plot(h, curve[:, j, k], color=COLOURS[0])
        ax.axhline(0, color="0.7", linewidth=0.6)
        ax.set_title(
            literal(names[j] if j == k else f"{names[j]} and {names[k]}"), fontsize="medium"
        )
    canvas.supxlabel(literal(f"distance ({distance_unit(model.margins[0])})"))
    canvas.supylabel("semivariance")
    return canvas
