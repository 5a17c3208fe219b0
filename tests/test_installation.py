import math
import os
import re
import shutil
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


PROBE = "from skewfield.fields.probit_conditional import _log_kernel as f; import numpy as n; "
PROBE += "print(f(n.zeros((1, 1)), n.zeros((1, 1)), n.zeros(1))[0])"


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "skewfield", tmp_path / "skewfield", ignore=ignored)


def probe(copy, first="", **variables):
    kept = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    options = {"cwd": copy.parent, "env": kept | variables, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, "-c", first + PROBE], check=True, **options)


@pytest.mark.slow
def test_compiled_code_follows_an_edit_to_a_file_that_it_calls(copy):
    before, source = float(probe(copy).stdout), copy / "numerics" / "special.py"
    assert list(copy.rglob("*.nbi"))
    edited = source.read_text().replace("(special.log_ndtr,", "(lambda x: special.log_ndtr(x) + 1,")
    source.write_text(edited)
    on_a_full_disk = probe(copy, "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (8000, 8000));")
    assert "could not be kept (File too large)" in on_a_full_disk.stderr
    assert float(on_a_full_disk.stdout) == pytest.approx(before + 1)
    assert float(probe(copy).stdout) == pytest.approx(before + 1)
    for index in copy.rglob("*.nbi"):
        index.write_bytes(b"")  # As a power cut may leave it.
    assert float(probe(copy).stdout) == pytest.approx(before + 1)


def test_it_runs_with_nowhere_to_keep_compiled_code(copy):
    for package in list(copy.rglob("__init__.py")):
        package.with_name("__pycache__").touch()  # Unlike a read-only folder, this stops root too.
    done = probe(copy, HOME=str(copy / "__init__.py"))
    assert float(done.stdout) == pytest.approx(math.log(0.5))
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


def test_every_import_is_declared_and_private_interfaces_are_bounded():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + [*chain(*project["optional-dependencies"].values())]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_"): line for line in wanted}
    source = "\n".join(file.read_text() for file in (ROOT / "skewfield").rglob("*.py"))
    imported = set(re.findall(r"^ *(?:import|from(?= \S+ import)) (\w+)", source, re.MULTILINE))
    assert imported - sys.stdlib_module_names - set(declared) == {"skewfield"}
    assert all("<" in declared[name] for name in ("numba", "llvmlite", "nutpie", "pytensor"))


@pytest.mark.slow
def test_the_wheel_and_a_git_url_run_the_main_job_with_no_extras(tmp_path):
    def call(*words):
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)

    example = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    assert call(sys.executable, "-m", "venv", "env").returncode == 0
    pip, command = tmp_path / "env/bin/pip", tmp_path / "env/bin/skewfield"
    assert call(pip, "wheel", "--no-deps", "--wheel-dir", ".", ROOT).returncode == 0
    for k, source in enumerate([next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"]):
        call(pip, "uninstall", "--yes", "skewfield")
        assert (
            call(pip, "install", "--constraint", ROOT / "constraints.txt", source).returncode == 0
        )
        done = call(
            command,
            "compare",
            "meuse",
            "zinc ~ cadmium + lead",
            "--coords",
            "x",
            "y",
            "--out",
            f"out{k}",
        )
        assert done.returncode == 0, done.stderr
        assert (tmp_path / f"out{k}/report.html").stat().st_size > 100_000
        done = call(tmp_path / "env/bin/python", "-c", example)
        assert done.returncode == 0, done.stderr
        (tmp_path / "zinc.png").unlink()
    assert (
        "'geo' extra"
        in call(
            command,
            "predict",
            "out0/fit-nuts.nc",
            "meuse_grid",
            "--target",
            "field",
            "--raster",
            "tif",
            "--out",
            "map",
        ).stderr
    )


@pytest.mark.slow
def test_the_lowest_declared_versions_run_the_readme(tmp_path):
    """Every direct dependency is installed at the lowest version that the others allow."""
    example = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    example += (
        "import shapely; sf.make_grid(fit.model, boundary=shapely.box(179e3, 33e4, 18e4, 331e3))"
    )
    python = tmp_path / "env/bin/python"
    install = ["pip", "install", "--python", python, "--resolution", "lowest-direct"]
    for words in (
        [sys.executable, "-m", "venv", "--without-pip", "env"],
        [sys.executable, "-m", "uv", *install, "--editable", f"{ROOT}[dask,excel,geo,jax]"],
        [python, "-c", example],
    ):
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "zinc.png").exists()


@pytest.mark.slow
def test_the_tutorial_runs_word_for_word_from_the_wheel_in_an_empty_folder(tmp_path):
    tools, folder = tmp_path / "env/bin", tmp_path / "empty"
    folder.mkdir()
    subprocess.check_call([sys.executable, "-m", "venv", tools.parent])
    subprocess.check_call([tools / "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT])
    wheel = next(tmp_path.glob("*.whl"))
    subprocess.check_call([tools / "pip", "install", "-q", "-c", ROOT / "constraints.txt", wheel])
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    code, commands = (
        "".join(re.findall(f"```{kind}\n(.*?)```", text, re.DOTALL)) for kind in ("python", "sh")
    )
    variables = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "HOME": str(tmp_path)}
    subprocess.check_call(["python", "-c", code], cwd=folder, env=variables)
    subprocess.check_call(["sh", "-ec", commands], cwd=folder, env=variables)
    assert "of the mapped area has zinc above 500" in (folder / "results/report.html").read_text()
    assert len((folder / "results/next_sites.csv").read_text().splitlines()) == 11
