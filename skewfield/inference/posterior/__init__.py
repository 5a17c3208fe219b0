"""A model's log posterior and gradient, in coordinates that samplers find easy."""
