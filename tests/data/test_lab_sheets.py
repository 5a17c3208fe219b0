"""Qualifiers, flags and columns of limits all give the model that "<0.5" does."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly, scattered

import skewfield as sf
from skewfield.cli import main
from skewfield.models.spatial_model import specification_of

VALUES = [1.5, 2.5, 0.9, 1.1, 3.0]


def sheet(*cells, **columns):
    z = pd.Series([*VALUES, *cells], dtype=object)
    return scattered(len(z)).assign(z=z, **columns)


def last_rows(data, **options):
    rows = specification_of(sf.SpatialModel("z ~ 1", data, field="gaussian", **options)).data
    sides = np.zeros(len(rows.y), dtype=int)
    sides[rows.hidden] = rows.sides
    return list(zip(rows.y.tolist(), sides.tolist(), strict=True))[len(VALUES) :]


@pytest.mark.parametrize(
    ("cell", "side"),
    [(cell, -1) for cell in ("0.5 U", "0.5U", "<0.5 U", "<0.5 J", "0,5 UJ", "U 0.5", "ND<0.5")]
    + [(cell, -1) for cell in ("ND (0.5)", "n.d. (<0.5)", "BDL [0.5]", "<LOD (0.5)", "0.5 (ND)")]
    + [("0.5 J", 0), ("0.5 JB", 0), (">0.5 E", 1)],
)
def test_qualifiers_are_read_from_frames_and_files(cell, side, tmp_path):
    (data := sheet(cell)).to_csv(tmp_path / "lab.csv", index=False)
    assert last_rows(data) == last_rows(sf.read_table(tmp_path / "lab.csv")) == [(0.5, side)]


def test_labels_that_look_like_qualified_numbers_stay_labels(tmp_path):
    (tmp_path / "plots.csv").write_text("x,plot\n1,1U\n2,2B\n3,3U\n")
    assert sf.read_table(tmp_path / "plots.csv")["plot"].tolist() == ["1U", "2B", "3U"]


@pytest.mark.parametrize("blank", ["", " ", "-", "n/a"])
def test_a_blank_among_limits_is_a_missing_row(blank):
    with pytest.warns(sf.SkewfieldWarning, match="missing in row 6"):
        assert last_rows(sheet("<1", blank)) == [(1, -1)]


def test_a_rejected_result_is_refused_with_the_forms_that_work():
    with pytest.raises(sf.InputError, match=r"row 5: '0.5 R'.*'ND \(0.5\)'"):
        last_rows(sheet("0.5 R"))


def test_limits_come_from_a_column_or_a_number():
    limits = [0.1] * 5 + [0.2, 0.3, 0.4, 0.6]
    data = sheet("ND", "<LOD", "<0.45", "0.55 J", dl=limits)
    assert last_rows(data, detection_limit="dl") == [(0.2, -1), (0.3, -1), (0.45, -1), (0.55, 0)]
    assert last_rows(sheet("BDL"), detection_limit=0.25) == [(0.25, -1)]
    flagged = sheet(None, 0, 0.1, flag=[""] * 5 + ["U", "U", "J"], dl=0.2)
    assert last_rows(flagged, censored="flag", detection_limit="dl") == [(0.2, -1)] * 2 + [(0.1, 0)]
    with pytest.warns(sf.SkewfieldWarning, match="under its detection limit in row 5"):
        assert last_rows(sheet(0), detection_limit=0.2) == [(0.2, -1)]


def test_signed_flags_keep_their_meaning_in_any_part_of_the_table(tmp_path):
    data = sheet(0.5, 4.0, flag=[0] * 5 + [-1, 1])
    assert last_rows(data, censored="flag") == [(0.5, -1), (4.0, 1)]
    priors = {"sigma": 1, "phi": 1, "nugget": 0.5}
    model = sf.SpatialModel("z ~ 1", data, censored="flag", field="gaussian", priors=priors)
    fit(model, "hmc", draws=20, tune=50).save(tmp_path / "fit.nc")
    result, new = sf.load(tmp_path / "fit.nc"), data[-1:].assign(x=20.0)
    with quietly():
        above = result.predict(new, threshold=4.0)["exceedance"].item()
        assert np.exp(result.log_density(new)[0]) == pytest.approx(above, rel=0.01)


def test_the_command_line_takes_a_column_of_limits(tmp_path):
    sheet("ND", dl=0.4).to_csv(tmp_path / "lab.csv", index=False)
    flags = "--detection-limit dl --field gaussian --method hmc --draws 20 --tune 20 --quiet"
    assert not main(
        ["fit", str(tmp_path / "lab.csv"), "z ~ 1", *flags.split(), f"--out={tmp_path}/o"]
    )
    assert pd.read_csv(tmp_path / "o" / "censored.csv")["limit"].tolist() == [0.4]
