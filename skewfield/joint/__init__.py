"""Several continuous responses at once, over a linear model of coregionalisation.

On their transformed scales, responses j and k have the covariance Σₛ Bₛ[j, k] R(h/φₛ), plus
B₀[j, k] within one row. Each response keeps a single model's reader, trend and transform.
"""
