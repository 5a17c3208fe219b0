"""The command line's report, for a fit that is still in Python."""

import io
import os
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from skewfield.cli.arguments import parser
from skewfield.cli.commands import report_on
from skewfield.data.columns import as_frame
from skewfield.errors import InputError
from skewfield.results.fit import Fit
from skewfield.results.several.fit import JointFit


def write_report(
    fit: Fit | JointFit,
    out: str | os.PathLike[str],
    grid: Any = None,
    *,
    target: str | None = None,
    threshold: float | Mapping[str, float] | None = None,
    regions: str | os.PathLike[str] | None = None,
    area: float | str | None = None,
    next_sites: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Path:
    """Write what ``skewfield report`` does, even for a fit that cannot be saved.

    Parameters
    ----------
    fit : Fit
        Any fit, a choice or a joint fit.
    out : path-like
        The folder for the page, and for its tables and plots.
    grid : DataFrame, optional
        The rows to map. By default, a grid over the sites.
    target, threshold, progress
        As for the fit's ``predict``.
    regions, area
        The grid's column or a file of polygons, and each cell's area, as for ``predict_regions``.
    next_sites : int, optional
        How many further sites to advise.
    overwrite : bool
        Whether to replace an earlier run's results in that folder.

    Returns
    -------
    Path
        That of the page.

    Raises
    ------
    InputError
        If the grid cannot be predicted, or the folder has results and `overwrite` is off.

    Examples
    --------
    >>> import tempfile
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> fit = sf.fit(sf.SpatialModel("log(zinc) ~ 1", meuse[::3], field="gaussian"), "ml")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sf.write_report(fit, folder, meuse[1::9], progress=False).name
    'report.html'
    """
    if not isinstance(fit, Fit | JointFit):
        raise InputError(f"write_report takes a fit, not a {type(fit).__name__}.")
    arguments = parser().parse_args(["report", "fit", f"--out={out}"])
    given: dict[str, Any] = {
        "target": target,
        "threshold": threshold,
        "regions": regions and str(regions),
    }
    given |= {"area": area, "next_sites": next_sites}
    words = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
    call = f"sf.write_report(fit, folder{', grid' * (grid is not None)}{words})"
    if isinstance(threshold, Mapping):
        given |= {"threshold": None, "thresholds": [f"{k}={v}" for k, v in threshold.items()]}
    if grid is not None:
        given |= {"grid": "the grid", "grid_rows": as_frame(grid)}
    vars(arguments).update(given, fit=None, words=[], notes=[], call=call)
    vars(arguments).update(overwrite=overwrite, quiet=not progress)
    with redirect_stdout(io.StringIO()):
        report_on(fit, arguments)
    return Path(out, "report.html")
