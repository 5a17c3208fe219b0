"""The plots and the page of a joint fit."""

import base64
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from skewfield.covariance import Sites
from skewfield.joint.fit import JointFit
from skewfield.report import answer, html
from skewfield.report.style import COLOURS, distance_unit, figure, literal
from skewfield.results.thinning import evenly

_MOST_ROWS = 2000
_BINS = 12


def cross_variograms(fit: JointFit) -> Figure:
    """Plot each pair's cross-variogram, from the rows that have both, against the fitted one."""
    model = fit.model
    data = model.measurements
    names = model.responses
    draws = [fit.draws[k] for k in evenly(len(fit.draws), 50)]
    residuals = np.mean([data.residuals(model.specifications, draw.own) for draw in draws], axis=0)
    table = data.as_table(np.where(data.sides, np.nan, residuals))
    edges = np.linspace(0, Sites(data.points).extent / 3, _BINS + 1)
    h = np.linspace(0, edges[-1], 100)
    curves = np.zeros((len(h), len(names), len(names)))
    for _, structure in draws:
        parts = 1 - np.array(structure.correlations(h, 0 * h))
        curves += np.tensordot(parts.T, structure.matrices, 1) / len(draws)
    canvas, axes = figure(len(names), len(names), (3.0, 2.3))
    for ax, (j, k) in zip(axes, product(range(len(names)), repeat=2), strict=True):
        ax.set_visible(k <= j)
        rows = np.flatnonzero(~np.isnan(table[:, [j, k]]).any(axis=1))
        if k <= j and len(rows) > 1:
            rows = rows[evenly(len(rows), _MOST_ROWS)]
            first, second = (table[rows[each]] for each in np.triu_indices(len(rows), 1))
            pairs = pd.DataFrame({"h": pdist(data.points[rows])})
            pairs["half"] = (first - second)[:, j] * (first - second)[:, k] / 2
            binned = pairs.groupby(pd.cut(pairs["h"], edges.tolist()), observed=True).mean()
            ax.plot(binned["h"], binned["half"], "o", color="black", markersize=3)
        ax.plot(h, curves[:, j, k], color=COLOURS[0])
        ax.axhline(0, color="0.7", linewidth=0.6)
        ax.set_title(
            literal(names[j] if j == k else f"{names[j]} and {names[k]}"), fontsize="medium"
        )
    canvas.supxlabel(literal(f"distance ({distance_unit(model.specifications[0])})"))
    canvas.supylabel("semivariance")
    return canvas


def _opening(fit: JointFit) -> list[str]:
    """Say how good each response's map is, where nothing was measured."""
    sentences = []
    for name in fit.model.responses:
        scores = fit.left_out[name, "row"]
        error = answer.held_out_error(name, scores)
        sentences.append(f"{error} {answer.trust_in_intervals(scores)}")
    return sentences


def render(
    fit: JointFit,
    images: Mapping[str, bytes],
    explorer: dict[str, Any] | None,
    regions: pd.DataFrame,
    command: str,
    notes: Sequence[str],
) -> str:
    """Return the page."""
    scores = fit.loo()
    by_kind = scores["crps"].unstack().loc[fit.model.responses]
    return html.template("joint.html.j2").render(
        title=", ".join(fit.model.responses),
        fit=fit,
        info=fit.info,
        opening=_opening(fit) if fit.converged else [],
        scores=scores,
        gains=1 - by_kind["value"] / by_kind["row"],
        regions=regions,
        explorer=explorer,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        command=command,
        notes=notes,
    )
