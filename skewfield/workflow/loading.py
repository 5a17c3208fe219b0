"""Opening a saved fit, joint fit or choice."""

import os

from skewfield.results.fit import Fit
from skewfield.results.several.fit import JointFit
from skewfield.results.storage import joint as joint_storage
from skewfield.results.storage import netcdf
from skewfield.workflow.choice import storage
from skewfield.workflow.choice.result import Choice


def load(path: str | os.PathLike[str]) -> Fit | JointFit:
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
    with netcdf.opened(path) as contents:
        if joint_storage.is_joint(contents.described):
            joint = joint_storage.rebuild(contents.described, contents.table)
            return JointFit(joint, contents.groups, contents.info, contents.plan)
        model = netcdf.single_model(contents)
        if storage.GROUP in contents.groups:
            return Choice(*storage.unpack(model, contents.groups, contents.info, contents.plan))
        return Fit(model, contents.groups, contents.info, contents.plan)
