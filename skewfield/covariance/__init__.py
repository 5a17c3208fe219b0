"""Correlation between sites: their geometry, the kernels and the nugget."""
