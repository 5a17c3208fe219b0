"""Lets ``python -m skewfield`` run the command line."""

from skewfield.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
