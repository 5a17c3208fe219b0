"""Correlation between sites: the kernels and the nugget."""

from skewfield.covariance.extended import covariance_for
from skewfield.covariance.kernels import Kernel, Matern, as_kernel
from skewfield.covariance.model import Covariance, from_pairs, with_nugget
from skewfield.covariance.variance_curves import VarianceCurves
