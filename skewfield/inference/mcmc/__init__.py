"""The Markov chain samplers."""
