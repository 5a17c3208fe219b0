import shlex
import subprocess
import sys

import pandas as pd
import pytest

import skewfield as sf
from skewfield.cli.arguments import METHOD_NAMES
from skewfield.inference.methods import METHODS


def test_help_has_examples_and_imports_nothing_heavy():
    script = (
        "import sys, skewfield.cli as c\ntry: c.main(['fit', '--help'])\nfinally: "
        "print('numpy' in sys.modules)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "examples:" in printed
    assert printed.endswith("False\n")
    assert METHOD_NAMES.split(", ") == ["auto", *METHODS]


def test_fitting_never_imports_pytensor():
    script = (
        "import sys, skewfield as sf; data = sf.datasets.load('sids'); "
        "model = sf.SpatialModel('deaths74 ~ 1', data, family='poisson', field='gaussian'); "
        "sf.fit(model, 'laplace'); assert 'pytensor' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_fit_then_predict(run, tmp_path):
    line = 'fit soil.csv "log(zinc) ~ sqrt(dist)" --coords x y --method ml'
    line += " --predict grid.csv --threshold 500 --out a"
    status, out, _ = run(line + " --crs EPSG:28992 --raster tif nc --quantiles 0.1")
    assert status == 0
    assert "beta[sqrt(dist)]" in out
    names = {
        "fit.nc",
        "summary.csv",
        "predictions.csv",
        "predictions.tif",
        "map.png",
        "variogram.png",
        "report.html",
    }
    assert names <= {path.name for path in (tmp_path / "a").iterdir()}
    assert run("predict a/fit.nc grid.csv --threshold 500 --quantiles 0.1 --out b")[0] == 0
    assert (tmp_path / "a/predictions.csv").read_bytes() == (
        tmp_path / "b/predictions.csv"
    ).read_bytes()
    assert {"x", "original_mean", "quantile_0.1", "exceedance"} <= set(
        pd.read_csv("b/predictions.csv")
    )

    before = (tmp_path / "a/fit.nc").read_bytes()
    status, _, err = run(line)
    assert (status, (tmp_path / "a/fit.nc").read_bytes()) == (2, before)
    assert "--overwrite" in err
    assert run(line + " --overwrite")[0] == 0
    assert not (tmp_path / "a/predictions.tif").exists()


def test_compare_writes_tables_plots_and_a_self_contained_report(run, tmp_path):
    line = (
        "compare soil.csv 'zinc ~ lead' --field gaussian --no-nugget --methods hmc "
        "metropolis inla --draws 100 --tune 100"
    )
    assert run(line + " --out a")[0] == 0
    assert {"r_hat", "ess_tail", "divergences", "seconds", "ess_per_second", "cv_rmse"} <= set(
        pd.read_csv("a/comparison.csv")
    )
    assert all(
        (tmp_path / "a" / name).stat().st_size
        for name in ("traces.png", "densities.png", "fit-inla.nc")
    )
    page = (tmp_path / "a/report.html").read_text()
    assert "Do not rely on these results" in page
    assert "can be trusted" not in page
    assert f"--seed {sf.load('a/fit-hmc.nc').info['seed']}" in page
    assert page.count("src=") == page.count('src="data:image/png') == 8


@pytest.mark.parametrize(
    "options",
    [
        "'lime ~ 1' --family binomial --field stationary_csn --method apem --option radius=900",
        "'copper ~ 1' --family negative_binomial --exposure lead --field gaussian "
        "--method laplace --kernel 0.8",
        "'zinc ~ x' --coords x y elev --field csn --prior gamma=0.8 --prior phi=300 "
        "--prior nugget=0.1 --method ml",
        "'zinc ~ 1' --coords y --method hmc --draws 20 --tune 20 --prior 'lam = "
        "Normal(mu=1, sigma=2)'",
    ],
)
def test_other_families_fields_and_dimensions(run, options):
    status, _, err = run(f"fit soil.csv {options} --out a")
    assert status == 0, err


def test_users_text_stays_text(run, tmp_path, meuse):
    name, term = r"<script>$\bad{$", "=cmd"
    data = meuse[::4].rename(
        columns={"zinc": name.replace("\\", ""), "lead": term, "x": "@east $_$"}
    )
    data.to_csv("odd.csv", index=False)
    formula = shlex.quote(f"`{name}` ~ `{term}`".replace("\\", ""))
    status, _, err = run(f"fit odd.csv {formula} --coords '@east $_$' y --method ml --out a")
    assert status == 0, err
    page = (tmp_path / "a/report.html").read_text()
    assert "<script>$" not in page
    assert "&lt;script&gt;" in page
    assert (tmp_path / "a/predictions.csv").read_text().startswith("'@east")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit none.csv 'zinc ~ 1' --out a", "no file none.csv"),
        ("fit soil.csv 'zink ~ 1' --out a", "Did you mean 'zinc'"),
        (
            "fit soil.csv 'zinc ~ lead' --predict grid.csv --out a",
            "Cannot predict grid.csv.*no column 'lead'",
        ),
        ("fit soil.csv 'zinc ~ 1' --out soil.csv/a", "Cannot write to"),
        ("fit soil.csv 'zinc ~ 1' --predict soil.csv --raster tif --out a", "regular grid"),
        ("fit soil.csv 'zinc ~ 1' --prior 'phi=exit(1)' --out a", "--prior takes"),
        ("fit soil.csv 'zinc ~ 1' --crs EPSG:0 --out a", "Unknown CRS"),
        ("compare soil.csv 'zinc ~ 1' --methods inla --out a", "Use one of"),
        ("predict soil.csv grid.csv --out a", "not a skewfield fit"),
    ],
)
def test_errors_are_one_line_and_come_before_fitting(run, monkeypatch, line, message):
    monkeypatch.setattr(
        "skewfield.cli.commands.fit_quietly", lambda *a, **k: pytest.fail("it fitted")
    )
    status, _, err = run(line)
    assert status == 2
    assert pd.Series([err]).str.fullmatch(f"error: .*{message}.*\n").all(), err


def test_a_bad_cell_is_named_by_its_line(run, tmp_path):
    (tmp_path / "bad.csv").write_text("Survey\nx,y,cd\n0,0,1.5\n1,0,ND\n0,1,3\n")
    assert "'ND' with no limit, in row 4" in run("fit bad.csv 'cd ~ 1' --out a")[2]


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "'geo' extra" in run("fit soil.csv 'zinc ~ 1' --raster tif --out a")[2]


def test_an_interrupt_while_mapping_leaves_the_fit_and_no_scraps(run, monkeypatch, tmp_path):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("skewfield.results.predict.prediction._tile", interrupt)
    assert run("fit soil.csv 'zinc ~ 1' --method ml --out a")[0] == 130
    assert {path.name for path in (tmp_path / "a").iterdir()} == {"fit.nc", "summary.csv"}
    assert sf.load("a/fit.nc").method == "ml"


def test_auto_reports_the_ranking_and_a_misfit_is_not_green(run, tmp_path):
    line = 'fit soil.csv "zinc ~ sqrt(dist)" --coords x y --method ml --predict grid.csv'
    assert run(line + " --auto --out a")[0] == 0
    assert pd.read_csv("a/predictions.csv")["lower"].min() > 0
    assert (pd.read_csv("a/choice.csv")["note"] == "chosen").sum() == 1
    assert "predicting each row from the rest" in (tmp_path / "a/report.html").read_text()
    assert run(line + " --transform boxcox --field gaussian --out b")[0] == 0
    assert "power" in (tmp_path / "b/summary.csv").read_text()
