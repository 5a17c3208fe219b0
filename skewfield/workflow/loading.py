"""Opening a saved fit, or a saved choice."""

import os

from skewfield.results.fit import Fit
from skewfield.results.storage import netcdf
from skewfield.workflow.choice import storage
from skewfield.workflow.choice.result import Choice


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : path-like
        The netCDF file.

    Returns
    -------
    Fit
        As it was saved, by this release or an earlier one. A saved choice is a choice again.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a fit, or from a newer release.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> fit.save(path := pathlib.Path(folder.name, "fit.nc"))
    >>> sf.load(path).method
    'ml'
    >>> folder.cleanup()
    """
    with netcdf.opened(path) as (model, groups, info):
        if storage.GROUP in groups:
            return Choice(*storage.unpack(model, groups, info))
        return Fit(model, groups, info)
