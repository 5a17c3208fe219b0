"""Nothing that a command reads, and no saved result, is lost."""

from pathlib import Path

import pytest
from helpers import full_disk

import skewfield as sf
from skewfield.files import sole_writer
from skewfield.results.outcome import Interrupted

QUICK = "'log(zinc) ~ 1' --field gaussian --method ml --seed 1 --spacing 400"
JOINT = "'log(copper) ~ 1' 'log(lead) ~ 1' --method ml --spacing 400"
STUDY = "study sbc_regression --replicates 2 --workers 1 --out s"


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def test_an_input_named_as_a_result_is_neither_removed_nor_replaced(run):
    survey = Path("soil.csv").read_bytes()
    Path("censored.csv").write_bytes(survey)
    for more in ("", "--overwrite"):
        assert run(f"fit censored.csv {QUICK} --raster tif --out . {more}")[0] == 0
    assert Path("censored.csv").read_bytes() == survey
    before = contents(".")
    Path("link.csv").symlink_to("predictions.csv")
    for line in (
        "predict fit.nc predictions.csv",
        "report fit.nc --predict link.csv",
        f"fit soil.csv {QUICK} --covariate zinc_map=predictions.tif:mean --raster tif",
    ):
        status, _, err = run(f"{line} --out . --overwrite")
        assert (status, "This command reads predictions." in err) == (2, True), err
    assert before.items() <= contents(".").items()


def test_a_run_that_stops_leaves_the_earlier_results_and_keeps_its_own(run, monkeypatch, zinc_fit):
    def interrupt(*arguments, **options):
        raise Interrupted(zinc_fit)

    assert run(f"fit soil.csv {QUICK} --out a")[0] == 0
    before = contents("a")
    with full_disk():
        status, _, err = run(f"fit soil.csv {QUICK} --out a --overwrite")
    assert (status, "fit.nc: File too large" in err) == (1, True)
    assert {file.name for file in Path("a").iterdir()} == set(before)
    monkeypatch.setattr("skewfield.cli.commands.fit_quietly", interrupt)
    for kept in ("a/unfinished", "a/unfinished-2"):
        status, _, err = run(f"fit soil.csv {QUICK} --out a --overwrite")
        assert (status, kept in err) == (130, True)
        assert sf.load(f"{kept}/fit.nc").method == zinc_fit.method
    assert contents("a") == before


def test_a_second_run_is_kept_out_of_a_folder_in_use(run):
    with sole_writer(Path("s")):
        for line in (f"fit soil.csv {QUICK} --overwrite --out s", STUDY):
            status, _, err = run(line)
            assert (status, "Another run is writing to s" in err) == (2, True)
    with sole_writer(Path("s/replicates")), pytest.raises(sf.InputError, match="Another run"):
        sf.studies.run("sbc_regression", "s", replicates=1)


@pytest.mark.slow
def test_overwriting_removes_the_files_of_another_kind_of_run(run):
    assert run(f"fit soil.csv {QUICK} --out a")[0] == 0
    single = set(contents("a"))
    assert run(f"fit soil.csv {JOINT} --out a --overwrite")[0] == 0
    assert not {"pit.png", "sites.png"} & set(contents("a"))
    assert run(f"fit soil.csv {QUICK} --out a --overwrite")[0] == 0
    assert set(contents("a")) == single
    Path("a/scores.csv").write_text("the user's own")
    assert run(f"fit soil.csv {QUICK} --out a --overwrite")[0] == 0
    assert Path("a/scores.csv").exists()


def test_a_study_replaces_only_its_own_files_and_only_once_it_has_finished(run, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    Path("s").mkdir()
    for name in ("table.csv", "settings.json"):
        Path("s", name).write_text("{}")
        assert run(STUDY)[0] == 2
        assert Path("s", name).read_text() == "{}"
        Path("s", name).unlink()
    assert run(STUDY)[0] == run(STUDY)[0] == 0
    table, replicates = Path("s/table.csv").read_bytes(), contents("s/replicates")
    with monkeypatch.context() as patch:
        patch.setattr("skewfield.studies.runner.replicate", interrupt)
        assert "kept in s/replaced" in run(f"{STUDY} --seed 1 --overwrite")[2]
    assert contents("s/replaced/replicates") == replicates
    assert Path("s/table.csv").read_bytes() == table
