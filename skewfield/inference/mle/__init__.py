"""Maximum likelihood, where the likelihood itself can be evaluated."""
