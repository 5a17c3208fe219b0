"""The command line's arguments and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from skewfield import __version__

_EXAMPLES = {
    "fit": """\
  skewfield fit meuse "zinc ~ sqrt(dist)" --coords x y --predict meuse_grid \\
      --threshold 500 --out zinc
  skewfield fit survey.xlsx "cases ~ 1" --coords lon lat --lonlat \\
      --family binomial --trials n --out map""",
    "compare": '  skewfield compare meuse "zinc ~ cadmium + lead" --coords x y --out samplers',
    "predict": "  skewfield predict zinc/fit.nc meuse_grid --raster tif --out layer",
    "study": "  skewfield study fcsn_2025 --replicates 20 --out study",
}
METHOD_NAMES = "nuts, hmc, metropolis, gibbs, inla, ml, laplace, mcemg, hmcemg, aemg, qpem, apem"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee '{self.prog} --help'.\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser for every command."""
    common: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="skewfield",
        description="Maps with honest uncertainty from skewed spatial data.",
        epilog="examples:\n" + "\n".join(_EXAMPLES.values()),
        **common,
    )
    top.add_argument("--version", action="version", version=f"skewfield {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        added = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"examples:\n{_EXAMPLES[name]}",
            **common,
        )
        added.add_argument(
            "--out", required=True, type=Path, metavar="DIR", help="the folder for the results"
        )
        added.add_argument("--overwrite", action="store_true", help="replace earlier results there")
        added.add_argument("--quiet", action="store_true", help="show no progress")
        added.add_argument("--debug", action="store_true", help="show a traceback with an error")
        return added

    fit = command("fit", "Fit a model, and write the fit, a map and a report.")
    compare = command("compare", "Fit a model by several samplers, and report them side by side.")
    for each in (fit, compare):
        each.add_argument("data", metavar="DATA", help="a file, or a bundled name: meuse, sids")
        each.add_argument("formula", metavar="FORMULA", help='such as "log(zinc) ~ sqrt(dist)"')
        _model(each.add_argument_group("the model"))
        method = each.add_argument_group("the method")
        if each is fit:
            method.add_argument("--method", default="nuts", help=f"{METHOD_NAMES} (default nuts)")
        else:
            method.add_argument(
                "--methods",
                nargs="+",
                default=["nuts", "hmc", "metropolis"],
                metavar="NAME",
                help="default nuts hmc metropolis; also gibbs, inla",
            )
        _method(method)
        group = each.add_argument_group("the map")
        group.add_argument(
            "--predict",
            dest="grid",
            metavar="GRID",
            help="the rows to predict (default: a grid over the sites)",
        )
        _map(group)
        _files(each.add_argument_group("reading DATA, or a GRID that is ambiguous"))

    predict = command("predict", "Predict new rows from a saved fit.")
    predict.add_argument("fit", metavar="FIT", type=Path, help="a fit.nc")
    predict.add_argument("grid", metavar="GRID", help="a file, or a bundled name: meuse_grid")
    _map(predict.add_argument_group("the map"))
    _files(predict.add_argument_group("reading GRID, where it is ambiguous"))

    study = command("study", "Run a simulation study, or resume one.")
    study.add_argument(
        "name",
        metavar="NAME",
        help=(
            "fcsn_2025, csn_2021b, stationary_2023, ml_2021a, inla_2014, sbc_regression, "
            "sbc_FIELD, or FILE.py:VARIABLE"
        ),
    )
    study.add_argument(
        "--replicates", type=int, metavar="N", help="default: as many as the paper had"
    )
    study.add_argument("--seed", type=int, default=0, help="default 0")
    study.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one for each core)"
    )
    study.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    return top


def _model(group: Any) -> None:
    add = group.add_argument
    add(
        "--coords",
        nargs="+",
        default=["x", "y"],
        metavar="COLUMN",
        help="one to three columns (default x y)",
    )
    add("--lonlat", action="store_true", help="the coordinates are longitude and latitude")
    add("--crs", help="their reference system, such as EPSG:28992")
    add(
        "--family",
        default="gaussian",
        help=(
            "gaussian (any continuous response; the default), poisson, binomial, negative_binomial"
        ),
    )
    add("--field", default="fcsn", help="fcsn (default), gaussian, stationary_csn, csn")
    add(
        "--kernel",
        default="exponential",
        help="exponential (default), matern32, matern52, spherical, squared_exponential, or a "
        "Matérn smoothness such as 0.8",
    )
    add(
        "--nugget",
        action=argparse.BooleanOptionalAction,
        help="default: yes for a continuous response, no for counts",
    )
    add("--exposure", metavar="COLUMN", help="for poisson and negative_binomial")
    add("--trials", metavar="COLUMN", help="for binomial")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='"lam=Normal(mu=0, sigma=3)", or phi=120 to fix it; repeatable',
    )


def _method(group: Any) -> None:
    group.add_argument("--seed", type=int, help="makes the run repeatable")
    for name in ("draws", "tune", "chains"):
        group.add_argument(f"--{name}", type=int, metavar="N", help="for samplers")
    group.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option of the method, such as radius=3; repeatable",
    )


def _map(group: Any) -> None:
    add = group.add_argument
    add(
        "--target",
        help="response, field, rate or link (default: the response, or for counts the rate)",
    )
    add(
        "--threshold",
        type=float,
        metavar="VALUE",
        help="also map the probability of exceeding this",
    )
    add(
        "--quantiles",
        nargs="+",
        type=float,
        default=[],
        metavar="LEVEL",
        help="further quantiles, such as 0.1 0.9",
    )
    add(
        "--raster",
        nargs="+",
        choices=["tif", "nc"],
        default=[],
        help="also write GeoTIFF or netCDF",
    )


def _files(group: Any) -> None:
    add = group.add_argument
    add("--encoding", help="such as cp1256")
    add("--delimiter", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", type=int, metavar="LINE", help="the line that has the column names")
    add("--sheet", help="the workbook's sheet, or the GeoPackage's layer")
