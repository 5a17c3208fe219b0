"""Mathematics on plain arrays, which knows nothing of sites, fields or PyMC."""
