import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import scattered

import skewfield as sf
from skewfield.cli import main

CLEAN = scattered(30).round(2).assign(use=["forest", "meadow"] * 15)


def with_row(**cells):
    return pd.concat([CLEAN, pd.DataFrame([cells])], ignore_index=True)


@pytest.mark.parametrize(
    ("label", "how"),
    [({"use": "Total"}, "sum"), ({"use": "Average:"}, "mean"), ({"x": "SUM"}, "sum")],
)
def test_a_summary_row_is_named_and_left_out_of_a_file(label, how, tmp_path):
    table = with_row(**dict(CLEAN[["x", "y", "c"]].agg(how).round(2)) | label)
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(sf.SkewfieldWarning, match="Line 32 is a total or an average"):
        pd.testing.assert_frame_equal(sf.read_table(tmp_path / "a.csv"), CLEAN)


def test_a_row_of_units_is_named_and_left_out(tmp_path):
    header, rest = CLEAN.to_csv(index=False).split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{header}\n(m),(m),mg/kg,\n{rest}")
    with pytest.warns(sf.SkewfieldWarning, match="Line 2 .* row of units"):
        pd.testing.assert_frame_equal(sf.read_table(tmp_path / "a.csv"), CLEAN)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_row(**CLEAN[["x", "y", "c"]].sum(), use="forest"), "total or an average .* row 30"),
        (with_row(**CLEAN.iloc[4]), "entered twice or more, in rows 4, 30"),
        (with_row(x=5, y=500, c=0, use="forest"), "row 30 is far from all the others"),
        (with_row(x=5, y=5, c=0, use="Forest."), "'Forest.' and 'forest'"),
        (with_row(x=5, y=5, c=0, use="mea dow"), "'mea dow' and 'meadow'"),
    ],
)
def test_a_model_names_suspect_rows(table, message):
    with pytest.warns(sf.SkewfieldWarning, match=message):
        sf.SpatialModel("c ~ use", table)


def test_sound_tables_draw_no_warning():
    grades = CLEAN.assign(use=["A+", "A-", "<5", ">5", "1.5", "15"] * 5)
    assert len(sf.SpatialModel("c ~ C(use)", grades).terms) == 6
    villages = pd.concat([CLEAN] * 4).assign(n=np.random.default_rng(0).integers(2, size=120))
    assert len(sf.SpatialModel("n ~ 1", villages, family="binomial").data) == 120


def test_advice_to_write_a_factor_is_given_only_where_it_works():
    table = with_row(x=5, y=5, c="n.d.", use="forest")
    for formula, is_given in (("y ~ c", True), ("c ~ 1", False), ("y ~ log(c)", False)):
        with pytest.raises(sf.InputError) as caught:
            sf.SpatialModel(formula, table)
        assert ("C(...)" in str(caught.value)) == is_given


def test_advice_to_set_a_flag_works_for_the_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CLEAN.to_csv("a.csv", index=False, sep=";", decimal=",")
    (tmp_path / "grid.csv").write_text("x;y\n1,234;5,678\n")
    words = ["fit", "a.csv", "c ~ 1", "--method", "ml", "--predict", "grid.csv", "--out", "out"]
    assert main(words) == 2
    assert main([*words, "--decimal", ","]) == 0
    assert pd.read_csv("out/predictions.csv").x[0] == 1.234


def test_a_parquet_index_is_read_as_columns(tmp_path):
    CLEAN.set_index(["x", "y"]).to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(sf.read_table(tmp_path / "a.parquet"), CLEAN)


def test_an_uncomputed_formula_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y", "z"], [1, 2, 3], [2, 3, "=A3*2"], [3, 4, None]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(sf.SkewfieldWarning, match="Cell C3 holds a formula that was never computed"):
        sf.read_table(tmp_path / "a.xlsx")
