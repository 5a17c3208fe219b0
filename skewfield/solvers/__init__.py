"""Ways of computing with a correlation matrix, which agree to their stated tolerances."""
