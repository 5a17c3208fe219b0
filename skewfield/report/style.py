"""What the figures share."""

import io
from typing import Any

from matplotlib.figure import Figure

from skewfield.data.geography import parse_crs
from skewfield.errors import InputError
from skewfield.models.specification import Specification

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")


class _ShownFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep it alive."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=80)


def as_png(canvas: Figure, dpi: int = 110) -> bytes:
    """Render a figure."""
    buffer = io.BytesIO()
    # Cropping draws the figure once more, and only panels of a fixed shape leave anything to crop.
    has_margins = any(ax.get_aspect() != "auto" for ax in canvas.axes)
    canvas.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight" if has_margins else None)
    return buffer.getvalue()


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.5, 3.8)
) -> tuple[Figure, Any]:
    """Return a figure with panels of the given size, and its axes in one list."""
    canvas = _ShownFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = canvas.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return canvas, axes


def distance_unit(model: Specification) -> str:
    """Name the unit of distance, as far as it is known."""
    given = model.settings
    if not given.coords:
        return "the coordinates' units"
    return "km" if given.lonlat else coordinate_unit(given.crs) or f"units of {given.coords[0]}"


def coordinate_unit(crs: str | None) -> str | None:
    """Return a CRS's unit, if there is a CRS and pyproj is installed to read it."""
    try:
        name = parse_crs(crs or "").axis_info[0].unit_name
    except (InputError, IndexError):
        return None
    return {"metre": "m", "degree": "°"}.get(name, name)
