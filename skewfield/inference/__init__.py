"""Fitting methods: each takes a model and returns a `Fit`."""
