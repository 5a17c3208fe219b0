"""What is wrong with a fit, and what to try."""
