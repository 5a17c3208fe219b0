"""From a fit to predictions at new rows and over regions."""
