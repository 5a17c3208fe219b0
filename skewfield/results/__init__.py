"""`Fit`, and everything computed from one: summaries, checks, predictions and scores."""
