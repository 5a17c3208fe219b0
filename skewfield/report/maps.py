"""Maps of the data and of predictions."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from skewfield.data.geography import nearest_turn, unwrapped
from skewfield.data.rasters import MARKS, Lattice, coordinates_of, times_of
from skewfield.data.times import time_label
from skewfield.errors import InputError
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.report.areas import paint_areas
from skewfield.report.style import COLOURS, coordinate_unit, figure, literal
from skewfield.wording import plain_number

_MOST_TIMES = 12


def sites(model: SpatialModel) -> Figure:
    """Map the observed response, or for counts the observed rate.

    Parameters
    ----------
    model : SpatialModel
        Whose data to show.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> sf.plots.sites(model).axes[0].get_title()
    '155 observations'
    """
    data = specification_of(model).data
    reader = specification_of(model).reader
    reader.places.require("A plot of the sites")
    points = _in_one_piece(data.coordinates, model.lonlat)
    name = reader.response_name + (f" / {reader.size_column}" if reader.size_column else "")
    frame = list(model.coords), model.lonlat, model.crs
    if model.time:
        times = reader.places.spelt(data.sites.points[data.site_of, -1])
        values = data.y / data.sizes
        name = name + " (limits left out)" * bool(data.hidden.size)
        points, times, values = (np.delete(x, data.hidden, axis=0) for x in (points, times, values))
        return _by_time(points, times, [("Observed", values, name, "viridis", Normalize())], frame)
    canvas, (ax,) = figure(size=_panel_size(points))
    shown = (
        np.delete(points, data.hidden, axis=0),
        data.measured / np.delete(data.sizes, data.hidden),
    )
    _paint(ax, *shown, frame, name, "viridis", _scale_for(shown[1]), as_cells=len(points) > 5000)
    if data.hidden.size:
        _mark_limits(
            ax,
            specification_of(model),
            points if len(model.coords) > 1 else np.column_stack([points, data.y]),
        )
        ax.figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    ax.set_title(f"{len(data.y):,} observations")
    return canvas


def maps(prediction: xr.Dataset, model: SpatialModel | None = None) -> Figure:
    """Map a prediction's mean, sd and any exceedance probability. Cells beyond the data are pale.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `Fit.predict`. A transformed response is shown on its own scale.
    model : SpatialModel, optional
        Mark this model's sites on the map of the sd.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> len(sf.plots.maps(fit.predict(sf.datasets.load("meuse_grid")[:50]), model).axes)
    2
    """
    if "response" in prediction.dims:
        return _by_response(prediction)
    if polygons := _polygons_of(prediction, model):
        return _by_area(prediction, polygons, _panels(prediction)[1])
    points, panels, frame = _panels(prediction)
    if not points.shape[1]:
        raise InputError(
            "This prediction has no coordinates. To map areas, give the model polygons as its "
            "adjacency, and pass that model here."
        )
    if (times := times_of(prediction)) is not None:
        return _by_time(points, times, panels, frame)
    size = _panel_size(points)
    canvas, axes = figure(len(panels), 1, size) if size[0] > 6 else figure(1, len(panels), size)
    for ax, (title, values, *style) in zip(axes, panels, strict=True):
        _paint(ax, points, values, frame, *style)
        _veil(ax, points, prediction)
        ax.set_title(literal(title))
    if model is not None:
        _mark_sites(axes[1], model, points)
    return canvas


def separate_maps(
    prediction: xr.Dataset, model: SpatialModel, outlines: dict[Any, Any], advised: Array
) -> list[Figure]:
    """Return each of `maps`' panels by itself: the first large, with the sites and any regions."""
    (points, panels, frame) = _panels(prediction)
    if polygons := _polygons_of(prediction, model):
        return [_by_area(prediction, polygons, [panel]) for panel in panels]
    found = []
    for k, (title, values, *style) in enumerate(panels):
        if (times := times_of(prediction)) is not None:
            found.append(_by_time(points, times, [panels[k]], frame))
            continue
        canvas, (ax,) = figure(size=tuple(np.multiply(_panel_size(points), 1 if k else 1.45)))
        _paint(ax, points, values, frame, *style)
        _veil(ax, points, prediction)
        ax.set_title(literal(title))
        _mark_sites(ax, model, points, 6 if k else 14)
        if len(advised) and advised.shape[1] == 2:
            ax.scatter(*advised.T, s=150, marker="*", c=COLOURS[4], edgecolors="white", zorder=3)
        for name, polygon in () if k else outlines.items():
            _outline(ax, polygon, name if len(outlines) in range(2, 30) else "")
        found.append(canvas)
    return found


def _polygons_of(prediction: xr.Dataset, model: Any) -> Mapping[str, str]:
    """Return the polygons to draw, unless a field makes the map vary within them."""
    if not isinstance(model, SpatialModel) or model.field or "areas" not in prediction.attrs:
        return {}
    return specification_of(model).terms.outlines


def _by_area(prediction: xr.Dataset, polygons: Mapping[str, str], panels: list[Any]) -> Figure:
    canvas, axes = figure(1, len(panels), (5.5, 5.0))
    areas = prediction[prediction.attrs["areas"]].to_numpy()
    averaged = ", averaged over each area's rows" * (len(set(areas)) < len(areas))
    for ax, (title, values, *style) in zip(axes, panels, strict=True):
        paint_areas(ax, polygons, areas, values, *style)
        ax.set_title(literal(title + averaged))
    return canvas


def _outline(ax: Any, polygon: Any, name: Any) -> None:
    edge = polygon.boundary
    for line in getattr(edge, "geoms", [edge]):
        ax.plot(*np.array(line.coords)[:, :2].T, color="0.15", linewidth=0.9)
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1.5}
    ax.annotate(literal(name), polygon.representative_point().coords[0][:2], ha="center", bbox=box)


def _mark_sites(ax: Any, model: SpatialModel, points: Array, size: float = 6) -> None:
    if len(model.coords) != 2 or len(model.data) > 2000:
        return
    marks = specification_of(model).data.coordinates.copy()
    if model.lonlat:
        marks[:, 0] = nearest_turn(marks[:, 0], (points[:, 0].min() + points[:, 0].max()) / 2)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # Sites beyond the map must not widen it.
    measured = np.delete(marks, specification_of(model).data.hidden, axis=0)
    ax.scatter(*measured.T, s=size, c="white", edgecolors="black", linewidths=0.3)
    _mark_limits(ax, specification_of(model), marks, 1.8 * size, 2)


def _panels(prediction: xr.Dataset) -> tuple[Array, list[tuple[Any, ...]], Any]:
    """Return the points; each panel's title, values, label, colours and scale; and their frame."""
    attrs = prediction.attrs
    (names, points) = coordinates_of(prediction)
    prefix = "original_" if "original_mean" in prediction else ""
    points = _in_one_piece(points, bool(attrs["lonlat"]))
    centre = "mean"
    spread = "sd"
    quantity = attrs[f"{prefix}quantity"]
    if "response" in prediction.coords:  # One response was picked from a joint prediction.
        quantity = prediction["response"].item()
    mean = prediction[f"{prefix}mean"].to_numpy()
    sd = prediction[f"{prefix}sd"].to_numpy()
    if np.isinf(mean).any():
        centre = "median"
        mean = prediction[f"{prefix}median"].to_numpy()
        spread = "interval's width"
        sd = (prediction[f"{prefix}upper"] - prediction[f"{prefix}lower"]).to_numpy()
    reach = float(np.nanmax(np.abs(mean))) or 1.0
    colours = (
        ("RdBu_r", Normalize(-reach, reach))
        if attrs["target"].startswith("field")
        else ("viridis", _scale_for(mean))
    )
    panels: list[tuple[Any, ...]] = [
        (f"Predictive {centre}", mean, quantity, *colours),
        (f"Predictive {spread}", sd, f"{spread} of {quantity}", "magma", _scale_for(sd)),
    ]
    if "p_zero" in prediction:
        panels.append(
            (
                "P(a zero)" if quantity == "rate" else f"P({quantity} = 0)",
                prediction["p_zero"].to_numpy(),
                "probability",
                "Blues",
                Normalize(0, 1),
            )
        )
    if "exceedance" in prediction:
        title = f"P({quantity} > {attrs['threshold']:g})"
        panels.append(
            (title, prediction["exceedance"].to_numpy(), "probability", "YlOrRd", Normalize(0, 1))
        )
    return points, panels, (names, bool(attrs["lonlat"]), attrs.get("crs"))


def _scale_for(values: Array) -> Normalize:
    """Return a logarithmic colour scale for skewed values, or a square root's if some are zero."""
    finite = values[np.isfinite(values)]
    least, middle, most = np.quantile(finite, [0, 0.5, 1]) if finite.size else (0, 0, 0)
    if least < 0 or most <= 4 * least or most - middle <= 2 * (middle - least):
        return Normalize()
    return LogNorm() if least > most / 1e4 else PowerNorm(0.5)


def _veil(ax: Any, points: Array, prediction: xr.Dataset) -> None:
    """Pale the cells of a regular grid that lie beyond the data."""
    marks = [prediction[name].to_numpy() for name in MARKS if name in prediction.coords]
    if np.any(marks):
        with suppress(InputError):
            lattice = Lattice(points)
            image = lattice.image(np.where(np.any(marks, axis=0), 1.0, np.nan))
            white = ListedColormap(["white"])
            ax.pcolormesh(lattice.x, lattice.y, image, cmap=white, alpha=0.45, rasterized=True)


def _by_response(prediction: xr.Dataset) -> Figure:
    """Draw a row of panels for each response of a joint fit."""
    rows = []
    for name in prediction["response"].to_numpy():
        own = prediction.sel(response=name).assign_attrs()
        if "threshold" in own.coords:
            own.attrs["threshold"] = own["threshold"].item()
            own = own.drop_vars("exceedance") if np.isnan(own.attrs["threshold"]) else own
        points, panels, frame = _panels(own)
        rows.append(panels)
    if "exceedance_any" in prediction:
        chances = prediction["exceedance_any"].to_numpy()
        rows.append(
            [("P(any threshold is passed)", chances, "probability", "YlOrRd", Normalize(0, 1))]
        )
    width = max(map(len, rows))
    canvas, axes = figure(len(rows), width, _panel_size(points))
    for row, panels in zip(axes.reshape(-1, width), rows, strict=True):
        for ax, (title, values, *style) in zip(row, panels, strict=False):
            _paint(ax, points, values, frame, *style)
            ax.set_title(literal(title))
        for ax in row[len(panels) :]:
            ax.set_visible(False)
    return canvas


def _by_time(points: Array, times: Array, panels: list[tuple[Any, ...]], frame: Any) -> Figure:
    """Draw a row of panels for each time, on shared colour scales."""
    distinct = np.unique(times)
    size = _panel_size(points)
    shown = distinct[np.unique(np.linspace(0, len(distinct) - 1, _MOST_TIMES).round().astype(int))]
    columns = len(panels) if len(panels) > 1 else min(len(shown), 3)
    canvas, axes = figure(
        -(-len(shown) * len(panels) // columns), columns, (0.85 * size[0], 0.7 * size[1])
    )
    for ax, (time, (title, values, label, colours, norm)) in zip(
        axes, product(shown, panels), strict=False
    ):
        norm.autoscale_None(values[np.isfinite(values)])
        _paint(ax, points[times == time], values[times == time], frame, label, colours, norm)
        ax.set_title(literal(f"{title}, {time_label(time)}"), fontsize="medium")
    for ax in axes[len(shown) * len(panels) :]:
        ax.set_visible(False)
    if len(shown) < len(distinct):
        canvas.suptitle(f"{len(shown)} of the {len(distinct):,} times, evenly spread")
    return canvas


def _mark_limits(
    ax: Any, model: Specification, points: Array, size: float = 24, layer: float = 0.9
) -> None:
    """Show the rows that are not measurements by their shape, with no colour for a value."""
    if model.reader.censoring:
        _, sides, is_zero = model.reader.censoring.read(model.observed_frame)
        kinds = {"v": (sides < 0) & ~is_zero, "^": sides > 0, "s": is_zero}
        for (marker, rows), label in zip(
            kinds.items(), ("below limit", "above limit", "zero"), strict=True
        ):
            if rows.any():
                style = {"facecolors": "white", "edgecolors": "0.25", "linewidths": 0.5}
                ax.scatter(
                    *points[rows, :2].T,
                    s=size,
                    marker=marker,
                    label=label,
                    zorder=layer,
                    **style,
                )


def _in_one_piece(points: Array, lonlat: bool) -> Array:
    return np.column_stack([unwrapped(points[:, 0]), points[:, 1]]) if lonlat else points


def _panel_size(points: Array) -> tuple[float, float]:
    if points.shape[1] == 1:
        return 7.0, 2.8
    sides = np.ptp(points[:, :2], axis=0)
    width, height = sides + 1e-9 * (sides.max() or 1)
    if width > 1.8 * height:
        return 8.0, max(6.3 * height / width, 1.2) + 1.0
    return max(4.2 * width / height, 1.8) + 1.9 if height > width else 5.6, 4.9


def _paint(
    ax: Any,
    points: Array,
    values: Array,
    frame: tuple[list[str], bool, str | None],
    label: str,
    colours: str,
    norm: Normalize,
    as_cells: bool = True,
) -> None:
    """Draw cells if the points form a grid, and dots if not, as seen from above."""
    names, lonlat, crs = frame
    unit = "°" if lonlat else coordinate_unit(crs)
    labels = [literal(name) + (f" ({unit})" if unit else "") for name in names]
    if points.shape[1] == 1:
        ax.plot(points[:, 0], values, ".", color=COLOURS[0])
        ax.set(xlabel=labels[0], ylabel=literal(label))
        return
    points = points[:, :2]
    try:
        lattice = Lattice(points) if as_cells else None
    except InputError:
        lattice = None
    if lattice:
        drawn = ax.pcolormesh(
            lattice.x, lattice.y, lattice.image(values), cmap=colours, norm=norm, rasterized=True
        )
    else:
        size = np.clip(5000 / len(points), 0.5, 30)
        drawn = ax.scatter(
            *points.T, c=values, s=size, cmap=colours, norm=norm, linewidths=0, rasterized=True
        )
    ax.set_aspect(1 / max(math.cos(math.radians(points[:, 1].mean())), 0.1) if lonlat else 1)
    if np.ptp(points[:, 0]) > 10 * np.ptp(points[:, 1]) > 0:  # A strip would be too thin to read.
        ax.set_aspect("auto")
        labels[1] += ", stretched"
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.ticklabel_format(style="plain", useOffset=False)
    bar = ax.figure.colorbar(
        drawn, cax=ax.inset_axes((1.03, 0.05, 0.04, 0.9)), label=literal(label)
    )
    if isinstance(norm, LogNorm):
        ticks = np.geomspace(norm.vmin or 1, norm.vmax or 1, 11)[1::2]
        bar.set_ticks([float(f"{tick:.2g}") for tick in ticks])
        bar.minorticks_off()
        bar.ax.yaxis.set_major_formatter(lambda x, position: plain_number(x))
    else:
        bar.ax.ticklabel_format(style="plain", useOffset=False)
