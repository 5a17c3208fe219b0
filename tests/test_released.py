"""What each release offered, and what it saved, still work. See scripts/pin_release.py."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import skewfield as sf

FIXTURES = Path(__file__).parent / "fixtures"
SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "pin_release.py"))
# It was never documented, and both took and returned classes that were not public.
INTERNAL = {"sf.JointModel.solver"}


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/interface.json")), ids=lambda p: p.parent.name
)
def test_every_name_argument_default_and_flag_remains(path):
    today = SCRIPT["interface"]()
    for key, released in json.loads(path.read_text()).items():
        part, name = key.split(" ", 1)
        if name in INTERNAL:
            continue
        found = today[part][name]
        if part == "options":
            assert released.items() <= found.items(), key
        elif part == "flags":
            assert found == released, key
        elif released is not None:
            required = {name for name, _, default in released if default is None}
            found = [  # Giving a required argument a default breaks no call.
                [name, kind, None if name in required else default] for name, kind, default in found
            ]
            positional = [each for each in released if "POSITIONAL" in each[1]]
            assert found[: len(positional)] == positional, key
            assert all(each in found for each in released), key
            added = [each for each in found if each not in released]
            assert all(default or "VAR" in kind for _, kind, default in added), key


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_fit_gives_the_results_that_it_gave_then(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    if path.stem == "field_of_sum":
        # Beside a nugget of 3e-8 that release lost six digits. This is by direct linear algebra.
        expected["elpd"] = -24.77159506
    # Format 2's Vecchia fits are mapped from other neighbours now; see docs/file-format.md.
    rtol = 1e-3 if path.parent.name == "519ac2b" and "neighbours" in path.stem else 1e-6
    with quietly():
        sf.load(path).save(tmp_path / "again.nc")
        fits = sf.load(path), sf.load(tmp_path / "again.nc")
    for fit in fits:
        with quietly():
            found = SCRIPT["results"](fit)
        for name in expected.keys() & {"terms", "labels", "loglik", "weights"}:
            assert found[name] == expected[name], name
        assert set(found["groups"]) >= set(expected.get("groups", ()))
        for name in expected.keys() & {"log_density", "elpd", "correlations"}:
            # Format 3 left a row out of a joint Vecchia fit by kriging; see the same page.
            is_rescored = (path.stem, name) == ("joint_neighbours", "elpd")
            np.testing.assert_allclose(
                found[name], expected[name], rtol=1e-4 if is_rescored else rtol, err_msg=name
            )
        assert list(found["prediction"]) == list(expected["prediction"])
        for name, values in expected["prediction"].items():
            np.testing.assert_allclose(found["prediction"][name], values, rtol=rtol, atol=1e-9)
        summary = pd.DataFrame(expected["summary"], fit.summary().index)
        if "se" in summary and path.parent.name != "2b32f9f":
            # Those releases cut a coefficient's interval short at ±196.
            wide = summary[summary.index.str.startswith("beta") & (summary["se"] > 100)]
            summary.loc[wide.index, "lower"] = wide["estimate"] - 1.959964 * wide["se"]
            summary.loc[wide.index, "upper"] = wide["estimate"] + 1.959964 * wide["se"]
        # Those releases took the error of a mean from the bulk ESS, which understates it.
        tables = (k.drop(columns="mcse_mean", errors="ignore") for k in (fit.summary(), summary))
        pd.testing.assert_frame_equal(*tables)


def test_results_keep_their_members(zinc_fit):
    with quietly():
        scores = zinc_fit.loo()
    members = {
        "model method info": zinc_fit,
        "formula data coords family field kernel nugget exposure trials lonlat crs terms "
        "missing_rows citation": zinc_fit.model,
        "failures cautions ok": zinc_fit.check(),
        "pointwise psis elpd se mspe rmse rrmspe crps coverage unreliable summary": scores,
        "table fit": sf.variogram(zinc_fit.model),
        "name parameters": sf.Prior("Normal"),
        "nu": zinc_fit.model.kernel,
    }
    for names, owner in members.items():
        assert set(names.split()) <= set(dir(owner))


def test_a_format_2_fit_whose_table_was_misread_opens_and_asks_for_a_refit():
    for path in sorted(FIXTURES.glob("misread/*.h5")):
        loaded = sf.load(path)
        assert any("Fit it again" in failure for failure in loaded.check().failures), path.name
        assert np.isfinite(loaded.predict(loaded.model.data[:2])["mean"]).all()
    assert path.stem == "swapped_dates"
