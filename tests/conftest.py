import gc
import shlex

import helpers
import matplotlib
import pytest

import skewfield as sf
from skewfield.cli import main

matplotlib.use("Agg")


@pytest.fixture
def meuse():
    return sf.datasets.load("meuse")


@pytest.fixture(scope="session")
def grid():
    return sf.datasets.load("meuse_grid")


@pytest.fixture(scope="session")
def zinc_fit():
    model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", sf.datasets.load("meuse"))
    return helpers.fit(model, "hmc", draws=250, tune=300)


@pytest.fixture(scope="session")
def sids_fit():
    data = sf.datasets.load("sids")
    model = sf.SpatialModel("deaths74 ~ 1", data, family="poisson", exposure="births74")
    return helpers.fit(model, "hmc", draws=150, tune=200)


def pytest_collection_modifyitems(items):
    """The docstrings' examples fit the plainest models to meuse, and rightly draw this caution."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.filterwarnings("ignore:.*\\n- The whitened residuals"))


def pytest_collection_finish():
    """Spare the garbage collector from walking every imported library again and again."""
    gc.freeze()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, meuse):
    monkeypatch.chdir(tmp_path)
    meuse[::4].to_csv("soil.csv", index=False)
    sf.datasets.load("meuse_grid")[:200].to_csv("grid.csv", index=False)

    def command(line):
        status = main(shlex.split(line))
        return status, *capsys.readouterr()

    return command
