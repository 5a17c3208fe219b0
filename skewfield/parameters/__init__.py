"""How a part declares its parameters, their priors, and how a model gathers them."""
