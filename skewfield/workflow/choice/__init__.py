"""Choosing among models: the candidates, their screening, their weights, and the result."""
