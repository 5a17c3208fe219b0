"""How well a fit predicts rows whose response is known."""
