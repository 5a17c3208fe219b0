"""Plots. Each function returns a Matplotlib figure, which a notebook shows and `savefig` saves."""

from skewfield.report.chains import densities, traces
from skewfield.report.effects import effects
from skewfield.report.maps import maps, sites
from skewfield.report.model_checks import directions, pit, residuals, variogram

__all__ = [
    "densities",
    "directions",
    "effects",
    "maps",
    "pit",
    "residuals",
    "sites",
    "traces",
    "variogram",
]
