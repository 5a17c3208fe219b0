"""Polynomials that stand in for a dear likelihood near its mode."""
