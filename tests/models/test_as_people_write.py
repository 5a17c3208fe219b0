"""Dates, flags, names and formulas mean what their writers meant."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import fit, quietly, scattered

import skewfield as sf
from skewfield.models.spatial_model import specification_of

GAUSSIAN = {"field": "gaussian"}


@pytest.fixture
def rows():
    data = scattered(36)
    turn = np.arange(36)
    gear = np.array(["net", "trap"])[turn % 2]
    return data.assign(z=np.exp(np.sin(data.x) + data.c / 3), b=np.cos(turn), gear=gear, g=turn % 3)


@pytest.mark.parametrize(
    "dates",
    [
        ["4. 3. 24", "15. 4. 99"],
        ["04/03/24", "15/04/99 00:00"],
        ["04-Mar-24", "15-Apr-99"],
        ["4MAR24", "April 15, 99"],
    ],
)
def test_years_of_two_digits_are_read(rows, dates):
    data = rows.assign(day=dates * 18)
    model = sf.SpatialModel("z ~ 1", data, time="day", time_format="day_first", **GAUSSIAN)
    days = specification_of(model).sites.points[:2, -1].astype("datetime64[D]")
    assert days.astype(str).tolist() == ["2024-03-04", "1999-04-15"]
    with pytest.warns(sf.SkewfieldWarning, match="two digits.* is 2024-03-04"):
        sf.SpatialModel("z ~ 1", data, time="day", **GAUSSIAN)
    with pytest.raises(sf.InputError, match="year is not clear"):
        sf.SpatialModel("z ~ 1", rows.assign(day=["Mar-24", "Apr-24"] * 18), time="day")


def test_dates_in_text_give_the_trend_that_other_dates_do(rows):
    days = pd.Timestamp("2020-01-13") + pd.to_timedelta(rows.g * 100, "D")
    text = rows.assign(day=days.dt.strftime("%d/%m/%Y"))
    designs = [
        specification_of(sf.SpatialModel("z ~ day * c", data, time="day", **GAUSSIAN)).data.design
        for data in (rows.assign(day=days), text)
    ]
    np.testing.assert_array_equal(*designs)
    assert len(sf.SpatialModel("z ~ C(day)", text, time="day", **GAUSSIAN).terms) == 3
    with pytest.warns(sf.SkewfieldWarning, match="holds dates, and each of its 3"):
        sf.SpatialModel("z ~ day", text, **GAUSSIAN)


@pytest.mark.parametrize(
    ("name", "words"), [("detect_flag", "YN"), ("IsDetected", (True, False)), ("DET", (1, 0))]
)
def test_a_column_of_detections_marks_the_other_rows(rows, name, words, tmp_path):
    is_seen = rows.z > 0.8
    data = rows.assign(z=rows.z.clip(lower=0.8), **{name: np.where(is_seen, *words)})
    with pytest.warns(sf.SkewfieldWarning, match="which rows were detected"):
        model = sf.SpatialModel("log(z) ~ 1", data, censored=name, **GAUSSIAN)
    fit(model, "ml").save(tmp_path / "fit.nc")
    assert sf.load(tmp_path / "fit.nc").censored().index.tolist() == rows.index[~is_seen].tolist()
    with pytest.warns(sf.SkewfieldWarning, match="the higher and the more varied"):
        sf.SpatialModel("log(z) ~ 1", data.assign(flag=data[name]), censored="flag", **GAUSSIAN)
    for plain in ("non_detect", "below_detection", "detection"):
        model = sf.SpatialModel("z ~ 1", data.assign(**{plain: ~is_seen}), censored=plain)
        assert specification_of(model).data.hidden.tolist() == rows.index[~is_seen].tolist()


@pytest.mark.parametrize("method", ["ml", "inla"])
def test_a_slash_in_a_name_is_fitted_saved_and_mapped(rows, method, tmp_path):
    data = rows.assign(**{"Pb mg/kg": np.exp(rows.b), "lab/run": rows.g})
    models = [sf.SpatialModel("z ~ field(`Pb mg/kg`) + (1|`lab/run`)", data, **GAUSSIAN)]
    models += [sf.JointModel(["log(`Pb mg/kg`) ~ 1", "z ~ 1"], data)] * (method == "ml")
    grid = pd.DataFrame({"x": [1, 1, 2, 2], "y": [1, 2, 1, 2]})
    for model in models:
        result = fit(model, method)
        result.save(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(sf.load(tmp_path / "fit.nc").summary(), result.summary())
        assert any("Pb mg_per_kg" in name for name in result.idata["posterior"])
        assert any("Pb mg_per_kg" in name for name in model.pymc.named_vars)
    with quietly():
        sf.write_raster(result.predict(grid.assign(**{"Pb mg/kg": 1.0})), tmp_path / "map.nc")
    assert any("mean" in name for name in xr.load_dataset(tmp_path / "map.nc"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("field(b + c)", ["field(b)", "field(c)"]),
        ("field(1 + c)", ["field(1)", "field(c)"]),
        ("field(0 + c) + field(c + b)", ["field(c)", "field(b)"]),
        ("field(I(b + c))", ["field(I(b + c))"]),
        ("field(c + 5)", ["field(c + 5)"]),
    ],
)
def test_plus_adds_fields(rows, written, meant):
    model = sf.SpatialModel(f"z ~ {written}", rows, **GAUSSIAN)
    assert specification_of(model).terms.names == meant


def test_text_of_two_levels_is_a_slope_of_zeros_and_ones(rows):
    for term in ("field(gear)", "field(gear == 'trap')"):
        source = specification_of(sf.SpatialModel(f"z ~ {term}", rows, **GAUSSIAN))
        np.testing.assert_array_equal(source.terms.locate(rows)[term], rows.gear == "trap")
    source = specification_of(sf.SpatialModel("z ~ (0 + gear|g)", rows, **GAUSSIAN))
    np.testing.assert_array_equal(source.terms.loading.sum(axis=1), rows.gear == "trap")
    with pytest.raises(sf.InputError, match=r"field\(gear\) needs numbers, or two levels"):
        sf.SpatialModel("z ~ field(gear)", rows.assign(gear=list("abc") * 12), **GAUSSIAN)
    with pytest.warns(sf.SkewfieldWarning, match="are arithmetic"):
        sf.SpatialModel("z ~ field(b * c)", rows, **GAUSSIAN)


@pytest.mark.parametrize("basis", ["cr", "cc"])
def test_a_cubic_spline_spans_the_same_space_beside_an_intercept(rows, basis):
    def design(trend):
        return specification_of(sf.SpatialModel(f"z ~ {trend}", rows, **GAUSSIAN)).data.design

    term = f"{basis}(c, df=4)"
    both = np.hstack([design(term), design(f"0 + {term}")])
    assert (both.shape[1], np.linalg.matrix_rank(both)) == (8, 4)
    assert design(f"gear * {term} + {basis}(b, df=3)").shape[1] == 10


def test_too_many_coefficients_are_refused_before_they_are_built():
    turn = np.arange(3500)
    data = scattered(3500).assign(farm=turn % 70, crop=turn // 50, id=turn)
    tracemalloc.start()
    for trend in ("C(farm):C(crop)", "C(farm):bs(x, df=90)", "C(id)"):
        with pytest.raises(sf.InputError, match="over the limit of 500"):
            sf.SpatialModel(f"c ~ {trend}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e7


def test_results_print_in_ascii(meuse):
    result = fit(sf.SpatialModel("I(zinc / 1e12) ~ x + y", meuse[::3], **GAUSSIAN), "ml")
    shown = [result, result.model, result.summary(), result.check(), result.loo()]
    assert all(str(each).isascii() for each in shown)
    assert "e-1" in str(result)
