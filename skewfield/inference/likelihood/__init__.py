"""Maximum likelihood: exact, by Laplace's approximation, and by the EM algorithms."""
