"""PyMC distributions: the closed skew-normal family and the spatial fields built on it."""
