"""The zoo: one named model for each paper."""

from skewfield.models.zoo import fcsn_regression

__all__ = ["fcsn_regression"]
