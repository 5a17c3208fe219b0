import shlex

import pytest

import skewfield as sf
from skewfield.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, meuse):
    monkeypatch.chdir(tmp_path)
    meuse[::4].to_csv("soil.csv", index=False)
    sf.datasets.load("meuse_grid")[:200].to_csv("grid.csv", index=False)

    def command(line):
        status = main(shlex.split(line))
        return status, *capsys.readouterr()

    return command
