"""The zoo: one named model for each paper."""

from skewfield.models.zoo import (
    bayesian_sglmm,
    csn_sglmm,
    fcsn_regression,
    matern_sglmm,
    stationary_csn_sglmm,
)

__all__ = ["bayesian_sglmm", "csn_sglmm", "fcsn_regression", "matern_sglmm", "stationary_csn_sglmm"]
