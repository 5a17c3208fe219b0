"""PyMC distributions: the closed skew-normal family and the spatial fields built on it."""

from skewfield.distributions.csn import CSN
from skewfield.distributions.fcsn import FCSN
from skewfield.distributions.spatial_field import SpatialField

__all__ = ["CSN", "FCSN", "SpatialField"]
