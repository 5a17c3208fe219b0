"""Extending a run, its progress, and Ctrl-C."""

import signal
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import fit

import skewfield as sf
from skewfield import runtime
from skewfield.cli import main
from skewfield.inference.mcmc import driver
from skewfield.results.fit import record_of


@pytest.fixture
def model(meuse):
    return sf.SpatialModel("log(zinc) ~ 1", meuse[::4], field="gaussian", priors={"phi": 300})


@pytest.mark.parametrize("method", ["nuts", "hmc"])
def test_a_short_run_is_extended_and_keeps_its_draws(model, method, monkeypatch):
    monkeypatch.setattr(driver, "DRAWS", 100)
    options = {"tune": 100, "chains": 2, "target_accept": 0.9}
    short, longer = fit(model, method, draws=100, **options), fit(model, method, **options)
    assert longer.info["runs"] > 1
    assert longer.summary()["ess_bulk"].min() > 400
    np.testing.assert_array_equal(record_of(longer).theta[:, :100], record_of(short).theta)


@pytest.fixture
def ctrl_c(monkeypatch):
    @contextmanager
    def bar(label, total, show):
        done = [0]

        def advance(amount):
            done[0] += amount
            if done[0] - amount < 400 <= done[0]:
                signal.raise_signal(signal.SIGINT)

        yield advance

    monkeypatch.setattr(driver, "progress_bar", bar)
    # A shell's background jobs ignore the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("method", ["nuts", "hmc"])
def test_ctrl_c_keeps_the_draws_so_far(model, method, ctrl_c):
    result = fit(model, method, draws=100_000, tune=50)
    assert 100 < result.info["draws"] < 100_000
    assert "was interrupted" in str(result.check())
    assert result.estimates["beta[Intercept]"] == pytest.approx(6, abs=0.5)


def test_ctrl_c_saves_the_fit_from_the_command_line(tmp_path, ctrl_c):
    words = [
        "fit",
        "meuse",
        "log(zinc) ~ 1",
        "--method",
        "hmc",
        "--tune",
        "50",
        "--out",
        str(tmp_path),
    ]
    assert main(words) == 130
    assert "was interrupted" in str(sf.load(tmp_path / "fit.nc").check())


def test_a_log_gets_progress_and_a_time_estimate(monkeypatch, capsys):
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0)
    with runtime.progress_bar("nuts", 4, True) as advance:
        advance(1)
    assert capsys.readouterr().err == "nuts: 25%, about 0 s to go\n"
