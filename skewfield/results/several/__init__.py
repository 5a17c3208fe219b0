"""Laying out the results of several responses, each of which the latent posterior gives."""
