import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import distributed
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from scipy import stats

import skewfield as sf
from skewfield.cli import main
from skewfield.fields.csn_normaliser import NormaliserTable
from skewfield.studies.calibration import small_model
from skewfield.studies.catalogue import STUDIES
from skewfield.studies.results import rank_bands, rank_counts

SCORES = {
    "csn_2021b": ("cv_mspe", "cv_mspe_latent", "cv_rrmspe", "cv_rrmspe_latent"),
    "inla_2014": ("mean_squared_difference", "mean_absolute_difference"),
}
DEFINITION = """
import time
import skewfield as sf

TRUTH = {"beta[Intercept]": 1, "sigma": 1, "phi": 300}


def simulate(rng):
    time.sleep(0.05)
    sites = sf.datasets.load("meuse")[::3]
    return sf.simulate("z ~ 1", TRUTH, sites, field="gaussian", seed=rng), TRUTH


def ml(data, seed):
    if seed % 4 == 0:
        raise ValueError("unlucky")
    model = sf.SpatialModel("z ~ 1", data, field="gaussian", nugget=False)
    return sf.fit(model, "ml", max_iterations=1 if seed % 4 == 1 else 100)


study = sf.studies.Study("mine", simulate, {"ml": ml}, replicates=24)
"""


@pytest.fixture(scope="module")
def name(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "mine.py"
    path.write_text(DEFINITION)
    return f"{path}:study"


@pytest.fixture(scope="module")
def alone(name):
    return sf.studies.run(name, workers=1)


def assert_same(first, second):
    pd.testing.assert_frame_equal(
        *(r.rows.drop(columns="seconds") for r in (first, second)), check_exact=True
    )


def test_the_table_counts_every_replicate_and_has_monte_carlo_errors(alone):
    row, rows = alone.table.loc["ml", "sigma"], alone.rows.query("quantity == 'sigma'")
    assert min(row["failed"], row["unconverged"]) > 0
    assert row["replicates"] + row["failed"] == 24
    assert row["bias"] == pytest.approx(rows["estimate"].mean() - 1)
    assert row["bias_se"] == pytest.approx(rows["estimate"].std() / len(rows) ** 0.5)
    assert row["rmse"] == pytest.approx(np.mean((rows["estimate"] - 1) ** 2) ** 0.5)
    assert "ValueError: unlucky" in repr(alone)


@pytest.mark.slow
def test_a_killed_run_resumes_on_other_workers_to_the_same_result(name, alone, tmp_path):
    command = [
        sys.executable,
        "-m",
        "skewfield",
        "study",
        name,
        "--workers",
        "1",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(command) as process:
        while process.poll() is None and len(list(tmp_path.glob("replicates/[0-9]*.json"))) < 3:
            time.sleep(0.02)
        process.kill()
    saved = {file: file.stat().st_mtime_ns for file in tmp_path.glob("replicates/[0-9]*.json")}
    assert 3 <= len(saved) < 24
    assert_same(sf.studies.run(name, tmp_path, workers=2), alone)
    assert saved == {file: file.stat().st_mtime_ns for file in saved}
    assert main(["study", name, "--out", str(tmp_path)]) == 0
    assert {"table.csv", "estimates.png", "interval_lengths.png"} <= {
        p.name for p in tmp_path.iterdir()
    }


def test_runs_with_other_settings_do_not_mix(name, tmp_path):
    sf.studies.run(name, tmp_path / "out", replicates=1)
    with pytest.raises(sf.InputError, match=r"other settings \(seed\)"):
        sf.studies.run(name, tmp_path / "out", replicates=2, seed=1)
    (tmp_path / "edited.py").write_text(DEFINITION.replace("300", "200"))
    with pytest.raises(sf.InputError, match=r"other settings \(definition\)"):
        sf.studies.run(f"{tmp_path}/edited.py:study", tmp_path / "out", replicates=2)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_dask_gives_the_same_result_though_a_worker_is_killed(
    name, alone, meuse, tmp_path, monkeypatch
):
    from skewfield.studies.ledger import Ledger

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        victims, save = [cluster.workers[0].pid], Ledger.save

        def save_then_kill(ledger, index, rows):
            save(ledger, index, rows)
            if victims and len(ledger.finished()) == 6:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(Ledger, "save", save_then_kill)
        assert_same(sf.studies.run(name, tmp_path, scheduler=cluster.scheduler_address), alone)
        assert not victims
        model = sf.SpatialModel("log(zinc) ~ 1", meuse, field="gaussian", nugget=False)
        here, there = (
            sf.cross_validate(model, "ml", seed=1, scheduler=s)
            for s in (None, cluster.scheduler_address)
        )
    pd.testing.assert_frame_equal(here.pointwise, there.pointwise)


@pytest.mark.parametrize("name", STUDIES)
def test_named_studies_simulate_and_line_up_with_their_papers(name):
    study = sf.studies.get(name)
    with quietly():  # The papers treat degrees as a plane, which draws a hint.
        data, truth = study.simulate(np.random.default_rng(0))
    assert len(data) >= 12
    for arm, quantity in study.published:
        assert arm in study.arms
        assert quantity in truth or quantity in SCORES.get(name, ())


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.slow
def test_named_studies_give_the_scores_that_their_papers_publish(name):
    study = sf.studies.get(name)
    with quietly():
        data = study.simulate(np.random.default_rng(0))[0]
        fit = study.arms[[*study.arms][-1]](data, 1)
        found = study.scores(dict.fromkeys(study.arms, fit), data)
    assert set(found) == {key for key in study.published if key[1] in SCORES[name]}
    assert np.isfinite(list(found.values())).all()


def test_the_bands_hold_uniform_ranks_95_times_in_100():
    counts = rank_counts(np.random.default_rng(1).integers(100, size=(4000, 200)))
    lower, upper = rank_bands(200, 1)
    assert ((lower <= counts) & (counts <= upper)).all(axis=1).mean() == pytest.approx(
        0.95, abs=0.015
    )


CALIBRATIONS = [name for name in STUDIES if name.startswith("sbc_")]


def assert_calibrated(result):
    """Ranks and coverage each raise a false alarm in one run in twenty, over all the studies."""
    assert result.failures.empty
    by_quantity = result.rows.groupby("quantity")
    tests = len(by_quantity) * len(CALIBRATIONS)
    for quantity, rows in by_quantity:
        covered = rows["truth"].between(rows["lower"], rows["upper"]).sum()
        assert stats.binomtest(covered, len(rows), 0.95).pvalue > 0.05 / tests, quantity
        lower, upper = rank_bands(len(rows), tests)
        counts = rank_counts(rows["rank"].to_numpy())
        assert ((lower <= counts) & (counts <= upper)).all(), quantity


def quick(family, field, replicates):
    study = sf.studies.calibration_study(
        small_model(family, field), "hmc", draws=120, tune=80, chains=1
    )
    return sf.studies.run(replace(study, replicates=replicates), workers=1)


def test_quick_calibration():
    assert_calibrated(quick("gaussian", "fcsn", 40))


@pytest.mark.slow
def test_calibration_passes_with_the_csn_normaliser_and_fails_without_it(monkeypatch):
    assert_calibrated(quick("poisson", "csn", 200))
    evaluate = NormaliserTable.evaluate
    monkeypatch.setattr(
        NormaliserTable, "evaluate", lambda *arguments: evaluate(*arguments) * [0, 1, 1, 1]
    )
    with pytest.raises(AssertionError):
        assert_calibrated(quick("poisson", "csn", 200))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALIBRATIONS)
def test_calibration(name):
    result = sf.studies.run(name, workers=1)
    print(name, result, result.calibration, sep="\n")
    assert_calibrated(result)
