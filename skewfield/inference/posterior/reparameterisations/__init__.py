"""Changes of variables that speed samplers up, and change no posterior."""
