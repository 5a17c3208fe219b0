"""The command line's arguments and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from skewfield import __version__

_EXAMPLES = {
    "fit": """\
  skewfield fit meuse "zinc ~ sqrt(dist)" --coords x y --auto --predict meuse_grid \\
      --threshold 500 --out zinc
  skewfield fit survey.xlsx "cases ~ 1" --coords lon lat --lonlat \\
      --family binomial --trials n --out map""",
    "compare": '  skewfield compare meuse "zinc ~ cadmium + lead" --coords x y --out samplers',
    "predict": "  skewfield predict zinc/fit.nc meuse_grid --raster tif --out layer",
    "report": "  skewfield report zinc.nc --predict meuse_grid --out zinc",
    "study": "  skewfield study fcsn_2025 --replicates 20 --out study",
}
METHOD_NAMES = (
    "auto, nuts, hmc, metropolis, gibbs, inla, ml, laplace, mcemg, hmcemg, aemg, qpem, apem"
)


# Each flag's help, and its other arguments.
type Flags = dict[str, tuple[str, dict[str, Any]]]
_SWITCH: dict[str, Any] = {"action": "store_true"}
_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_REPEATED = {"action": "append", "default": [], "metavar": "NAME=VALUE"}
_MANY: dict[str, Any] = {"nargs": "+", "default": []}
_FAMILIES = "gaussian (any continuous response; the default), poisson, binomial, negative_binomial"
_FAMILIES += ", gamma, tweedie, beta, hurdle_gamma, hurdle_lognormal, hurdle_poisson, "
_FAMILIES += "hurdle_negative_binomial, zero_inflated_poisson, zero_inflated_negative_binomial"
_KERNELS = "exponential (default), matern32, matern52, spherical, squared_exponential"
_NUGGET = {"action": argparse.BooleanOptionalAction}
_COMMON: Flags = {
    "--out": ("the folder for the results", {"required": True, "type": Path, "metavar": "DIR"}),
    "--overwrite": ("replace earlier results there", _SWITCH),
    "--quiet": ("show no progress", _SWITCH),
    "--debug": ("show a traceback with an error", _SWITCH),
}
_MODEL: Flags = {
    "--coords": ("one to three columns (default x y)", _MANY | _COLUMN | {"default": ["x", "y"]}),
    "--lonlat": ("the coordinates are longitude and latitude", _SWITCH),
    "--crs": ("their reference system, such as EPSG:28992", {}),
    "--family": (_FAMILIES, {"default": "gaussian"}),
    "--field": ("fcsn (default), gaussian, nig, stationary_csn, csn, or none", {"default": "fcsn"}),
    "--transform": ("boxcox or two_power; with several formulas, also zinc=boxcox,lead=...", {}),
    "--kernel": (
        f"{_KERNELS}, a Matérn smoothness such as 0.8, or matern to estimate it",
        {"default": "exponential"},
    ),
    "--nugget": ("default: yes for a continuous response, no for counts", _NUGGET),
    "--exposure": ("for poisson, negative_binomial, gamma and tweedie", _COLUMN),
    "--trials": ("for binomial", _COLUMN),
    "--link": ("for binomial: logit (default), probit or cloglog", {}),
    "--zero-formula": ('for a hurdle or zero inflation, such as "~ depth"', {"metavar": "FORMULA"}),
    "--adjacency": ("for areal(...): polygons, or two columns of neighbours", {"metavar": "FILE"}),
    "--censored": ("marks limits: 1, left or <; right or >. Cells such as <0.5 need none", _COLUMN),
    "--detection-limit": ("the limit of cells such as ND: a column or a number", {"metavar": "X"}),
    "--errors": ("each row's known sd, in the response's units", _COLUMN),
    "--zeros": ("exact zeros are a point mass, as in rainfall", _SWITCH),
    "--anisotropic": ("the range depends on direction", _SWITCH),
    "--time": ("numbers or dates, for a field that changes over time", _COLUMN),
    "--time-format": (
        "where the column does not show: day_first, month_first or number",
        {"metavar": "FORMAT"},
    ),
    "--neighbours": ("Vecchia's approximation (default: 20 above 5,000 sites)", _COUNT),
    "--lattice": ("nodes along each axis, for a skew field at very many sites", _COUNT),
    "--prior": ('"lam=Normal(mu=0, sigma=3)", or phi=120 to fix it; repeatable', _REPEATED),
}
_METHOD: Flags = {
    "--seed": ("makes the run repeatable", {"type": int}),
    **dict.fromkeys(("--draws", "--tune", "--chains"), ("for samplers", _COUNT)),
    "--option": ("any other option of the method, such as radius=3; repeatable", _REPEATED),
}
_MAP: Flags = {
    "--target": (
        "response, rate, link, field or a term's name (default: the response, or a rate)",
        {},
    ),
    "--threshold": ("also map the probability of exceeding this", {"type": float, "metavar": "X"}),
    "--thresholds": ("with several formulas, each one's own", _MANY | {"metavar": "NAME=X"}),
    "--quantiles": ("further levels, such as 0.1 0.9", _MANY | {"type": float, "metavar": "LEVEL"}),
    "--times": ("with no grid given, the times to map", _MANY | {"metavar": "TIME"}),
    "--scheduler": ("predict on this Dask scheduler", {"metavar": "ADDRESS"}),
    "--regions": (
        "polygons, or a column of the grid: also write each region's mean",
        {"metavar": "FILE"},
    ),
    "--area": ("also write totals: a cell's area, a column, or m2, ha or km2", {"metavar": "X"}),
    "--next-sites": ("also say where this many more samples would help most", _COUNT),
    "--boundary": ("polygons that the map covers, and is masked to", {"metavar": "FILE"}),
    "--spacing": ("the side of the default grid's cells", {"type": float, "metavar": "X"}),
    "--covariate": (
        "a GeoTIFF to read a column from; repeatable",
        _REPEATED | {"metavar": "NAME=FILE"},
    ),
    "--raster": ("also write GeoTIFF or netCDF", _MANY | {"choices": ["tif", "nc"]}),
}
_FILES: Flags = {
    "--encoding": ("such as cp1256", {}),
    "--delimiter": ("one character, tab or space", {}),
    "--decimal": ("the decimal mark: . or ,", {"choices": [".", ","], "metavar": "MARK"}),
    "--header": ("the line that has the column names", {"type": int, "metavar": "LINE"}),
    "--sheet": ("the workbook's sheet, or the GeoPackage's layer", {}),
}
_STUDIES = "fcsn_2025, csn_2021b, stationary_2023, ml_2021a, inla_2014, sbc_regression, sbc_FIELD"
_STUDIES += ", sbc_TRANSFORM_FIELD, sbc_censored, sbc_PART, detection_limits, regional_means"
_STUDY: Flags = {
    "name": (f"{_STUDIES}, or FILE.py:VARIABLE", {"metavar": "NAME"}),
    "--replicates": ("default: as many as the paper had", _COUNT),
    "--seed": ("default 0", {"type": int, "default": 0}),
    "--workers": ("local processes (default: one for each core)", _COUNT),
    "--scheduler": ("run on this Dask scheduler", {"metavar": "ADDRESS"}),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee '{self.prog} --help'.\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser for every command."""
    style: Any = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    about = "Maps with honest uncertainty from skewed spatial data."
    examples = _EXAMPLES.values()
    top = _Parser("skewfield", None, about, "\n".join(["examples:", *examples]), **style)
    top.add_argument("--version", action="version", version=f"skewfield {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        texts: Any = {
            "help": summary,
            "description": summary,
            "epilog": f"examples:\n{_EXAMPLES[name]}",
        }
        _add(added := commands.add_parser(name, **texts, **style), _COMMON)
        return added

    fit = command("fit", "Fit a model, and write the fit, a map and a report.")
    compare = command("compare", "Fit a model by several samplers, and report them side by side.")
    one: Flags = {"--method": (f"{METHOD_NAMES} (default nuts)", {"default": "nuts"})}
    one["--auto"] = "try several fields and transforms, and map their stack", _SWITCH
    one["--ranges"] = "with several formulas, 1 or 2 (default: as the data allow)", _COUNT
    samplers = _MANY | {"default": ["nuts", "hmc", "metropolis"], "metavar": "NAME"}
    several: Flags = {"--methods": ("default nuts hmc metropolis; also gibbs, inla", samplers)}
    several["--repeats"] = (
        "run each from so many seeds, to show the spread",
        _COUNT | {"default": 1},
    )
    rows = "the rows to predict (default: a grid over the sites)"
    for each, methods in ((fit, one), (compare, several)):
        each.add_argument("data", metavar="DATA", help="a file, or a bundled name: meuse, sids")
        each.add_argument("formula", metavar="FORMULA", help='such as "log(zinc) ~ sqrt(dist)"')
        _add(each.add_argument_group("the model"), _MODEL)
        _add(each.add_argument_group("the method"), methods | _METHOD)
        _add(each.add_argument_group("the map"), {"--predict": (rows, {"dest": "grid"})} | _MAP)
        _add(each.add_argument_group("reading DATA, or a GRID that is ambiguous"), _FILES)

    fit.add_argument(
        "more",
        nargs="*",
        metavar="MORE",
        help="further formulas, to cokrige. Each may have its own options: --family n=poisson",
    )
    predict = command("predict", "Predict new rows from a saved fit.")
    predict.add_argument("fit", metavar="FIT", type=Path, help="a fit.nc")
    predict.add_argument("grid", metavar="GRID", help="a file, or a bundled name: meuse_grid")
    _add(predict.add_argument_group("the map"), _MAP)
    _add(predict.add_argument_group("reading GRID, where it is ambiguous"), _FILES)
    report = command("report", "Write the map and the report of a saved fit.")
    report.add_argument("fit", metavar="FIT", type=Path, help="a fit.nc")
    _add(report.add_argument_group("the map"), {"--predict": (rows, {"dest": "grid"})} | _MAP)
    _add(report.add_argument_group("reading GRID, where it is ambiguous"), _FILES)
    _add(command("study", "Run a simulation study, or resume one."), _STUDY)
    return top


def _add(group: Any, flags: Flags) -> None:
    for flag, (text, options) in flags.items():
        group.add_argument(flag, help=text, **options)
