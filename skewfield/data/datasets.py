"""The bundled data sets. Their credits and terms are in bundled/CREDITS.md."""

from importlib.resources import files

import pandas as pd

from skewfield.errors import choose

_CRS = {"meuse": "EPSG:28992", "meuse_grid": "EPSG:28992", "sids": None}
NAMES = tuple(_CRS)

__all__ = ["NAMES", "load"]


def load(name: str) -> pd.DataFrame:
    """Return a bundled data set.

    Parameters
    ----------
    name : str
        ``"meuse"`` has topsoil metals at 155 sites on the Meuse flood plain (Rikken and van Rijn),
        and ``"meuse_grid"`` the 3,103 cells on which to map them. ``"sids"`` has births and
        sudden infant deaths in North Carolina's 100 counties (Cressie, 1993). meuse's ``soil``
        and ``ffreq`` are classes coded as numbers, so write ``C(soil)`` in a formula.

    Returns
    -------
    DataFrame
        A new copy.

    Raises
    ------
    InputError
        If there is no such data set.

    Examples
    --------
    >>> load("meuse").shape
    (155, 14)
    """
    crs = choose(_CRS, name, "data set")
    with (files("skewfield.data") / "bundled" / f"{name}.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file)
    frame.attrs = {"crs": crs, "crs_columns": ["x", "y"]} if crs else {}
    return frame
