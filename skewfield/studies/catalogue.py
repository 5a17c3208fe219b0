"""The studies that have names."""

import runpy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from skewfield.covariance.kernels import Matern
from skewfield.errors import InputError, choose
from skewfield.fields import FIELDS
from skewfield.studies import papers
from skewfield.studies.calibration import calibration_study, small_model
from skewfield.studies.detection_limits import detection_limits
from skewfield.studies.regional_means import regional_means
from skewfield.studies.structures import STRUCTURES, structured_model
from skewfield.studies.study import Study


def _calibration(name: str, *model: Any, **options: Any) -> Study:
    study = calibration_study(small_model(*model, **options), draws=250, tune=150, chains=2)
    return replace(study, name=name)


def _structure_calibration(name: str) -> Study:
    return replace(calibration_study(structured_model(name), "inla"), name=f"sbc_{name}")


_CALIBRATIONS: dict[str, tuple[Any, ...]] = {"sbc_regression": ("gaussian", "fcsn")} | {
    f"sbc_{field}": ("poisson", field) for field in FIELDS
}
_CALIBRATIONS |= {
    f"sbc_{transform}_{field}": ("gaussian", field, transform)
    for transform in ("boxcox", "two_power")
    for field in ("gaussian", "fcsn", "nig")
}
_CALIBRATIONS |= {f"sbc_{family}": (family, "fcsn") for family in ("gamma", "tweedie")}
_CALIBRATIONS["sbc_censored"] = "gaussian", "fcsn", None, 1.45
_PARTS: dict[str, dict[str, Any]] = {
    "anisotropy": {"anisotropic": True},
    "smoothness": {"kernel": Matern()},
    "time": {"time": "t"},
    "groups": {"formula": "z ~ c + (1|t)"},
}
_GAUSSIAN_PARTS: dict[str, dict[str, Any]] = {
    "errors": {"errors": "se"},
    "field_terms": {"formula": "z ~ c + field(c)"},
}
STUDIES: dict[str, Callable[[], Study]] = {
    build.__name__: build
    for build in (
        papers.fcsn_2025,
        papers.csn_2021b,
        papers.stationary_2023,
        papers.ml_2021a,
        papers.inla_2014,
        detection_limits,
        regional_means,
    )
} | {name: partial(_calibration, name, *model) for name, model in _CALIBRATIONS.items()}
STUDIES |= {
    f"sbc_{part}": partial(_calibration, f"sbc_{part}", "gaussian", "fcsn", **options)
    for part, options in _PARTS.items()
}
STUDIES |= {
    f"sbc_{part}": partial(_calibration, f"sbc_{part}", "gaussian", "gaussian", **options)
    for part, options in _GAUSSIAN_PARTS.items()
}
STUDIES["sbc_lattice"] = partial(
    _calibration, "sbc_lattice", "poisson", "fcsn", sites=300, lattice=7, kernel="matern32"
)
STUDIES |= {f"sbc_{name}": partial(_structure_calibration, name) for name in STRUCTURES}


def get(name: str) -> Study:
    """Return a named study.

    Parameters
    ----------
    name : str
        A paper's: "fcsn_2025", "csn_2021b", "stationary_2023", "ml_2021a" or "inla_2014". Ours:
        "detection_limits" or "regional_means".
        A calibration check: "sbc_regression", "sbc_censored", "sbc_anisotropy", "sbc_smoothness",
        "sbc_time", "sbc_groups", "sbc_gamma", "sbc_tweedie", "sbc_errors", "sbc_field_terms",
        "sbc_lattice", "sbc_FIELD", "sbc_boxcox_FIELD" or "sbc_two_power_FIELD"; and by `inla`,
        "sbc_smooth", "sbc_walk", "sbc_ar1", "sbc_correlated_slope", "sbc_areal", "sbc_beta",
        "sbc_probit", "sbc_cloglog", or "sbc_FAMILY" for a hurdle or zero inflation.
        Or "FILE.py:VARIABLE", which runs your file and takes the `Study` in that variable.

    Returns
    -------
    Study
        Ready for `run`.

    Raises
    ------
    InputError
        If there is no such study, file or variable.

    Examples
    --------
    >>> get("fcsn_2025").replicates
    100
    """
    path, _, variable = name.rpartition(":")
    if not path.endswith(".py"):
        return choose(STUDIES, name, "study")()
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    if not isinstance(study := runpy.run_path(path).get(variable), Study):
        raise InputError(f"{path} has no Study called {variable!r}.")
    return study
