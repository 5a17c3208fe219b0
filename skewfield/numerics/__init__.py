"""Kernels, matrix roots, tables and orthant probabilities. Nothing here imports PyMC."""
