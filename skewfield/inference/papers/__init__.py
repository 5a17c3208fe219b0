"""The papers' EM algorithms and pairwise methods for counts."""
