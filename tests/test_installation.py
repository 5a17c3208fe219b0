import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_the_wheel_and_a_git_url_run_the_main_job_with_no_extras(tmp_path):
    def call(*words):
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)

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
