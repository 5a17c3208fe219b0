"""Skewed spatial data: closed skew-normal fields, regressions and GLMMs for PyMC."""

from typing import Any

from skewfield.importing import import_quickly

__version__ = "0.3.0"

# Names load on first use, so that the command line and the fits never wait for PyMC to import.
_HOMES = {
    "CSN": "distributions.csn",
    "FCSN": "distributions.fcsn",
    "SpatialField": "distributions.spatial_field",
    "LatticeField": "distributions.lattice_field",
    "sample_prior": "results.score.prior",
    "compute_log_likelihood": "distributions.log_likelihood",
    "Kernel": "covariance.kernels",
    "Matern": "covariance.kernels",
    "Prior": "parameters.priors",
    "Parameter": "parameters.declaration",
    "Term": "terms.own",
    "SpatialModel": "models.spatial_model",
    "Fit": "results.fit",
    "JointModel": "models.joint_model",
    "fit": "workflow.fitting",
    "choose": "workflow.choice.choose",
    "compare_samplers": "workflow.sampler_comparison",
    "load": "workflow.loading",
    "compare": "results.comparison",
    "cross_validate": "workflow.cross_validation",
    "variogram": "results.variogram",
    "make_grid": "models.grids",
    "simulate": "models.simulation",
    "read_table": "data.tables",
    "read_rasters": "data.covariate_rasters",
    "write_raster": "data.rasters",
    "write_report": "cli.from_python",
    "InputError": "errors",
    "SkewfieldWarning": "errors",
}
_MODULES = {
    "datasets": "data.datasets",
    "models": "models",
    "plots": "report.plots",
    "studies": "studies",
}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_quickly(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_quickly(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
