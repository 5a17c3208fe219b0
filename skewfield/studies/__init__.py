"""Simulation studies: the five papers' experiments, calibration checks, and your own."""

from skewfield.studies.calibration import calibration_study
from skewfield.studies.catalogue import get
from skewfield.studies.pymc_arm import pymc_arm
from skewfield.studies.results import StudyResult
from skewfield.studies.runner import run
from skewfield.studies.study import Study

__all__ = ["Study", "StudyResult", "calibration_study", "get", "pymc_arm", "run"]
