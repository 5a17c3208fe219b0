"""A column of times has one format, and a time is the same value wherever it is used."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import fit, quietly, scattered

import skewfield as sf
from skewfield.data.times import TimeFormat, as_dates

DAYS = pd.date_range("2024-03-30 09:00", periods=4)
KNOWN = {"sigma": 1, "phi": 3, "nugget": 0.2, "phi_time": 5}


def read(cells, stated=None):
    column = pd.Series(cells, dtype=object, name="day")
    return pd.DatetimeIndex(as_dates(TimeFormat.learn(column, stated).read(column)))


def visits(spelling="%d/%m/%Y"):
    data = pd.DataFrame({"day": DAYS.strftime(spelling)}).merge(scattered(8), "cross")
    return data.assign(z=np.repeat([-3, 2, 3, -2], 8) + data["c"])


def model_of(formula, data, **options):
    return sf.SpatialModel(formula, data, time="day", field="gaussian", priors=KNOWN, **options)


@pytest.mark.parametrize(
    "spelling",
    [
        "%d. %m. %Y %H:%M",
        "%H:%M %d/%m/%Y",
        "%a %d/%m/%Y %H:%M",
        "%A, %m-%d-%Y %I:%M %p",
        "%d.%m.%Y. %H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%d %b %Y %H:%M",
        "%B %d, %Y at %H:%M",
        "%Y%m%dT%H%M%S",
    ],
)
def test_every_cell_follows_the_order_that_the_column_shows(spelling):
    assert list(read(DAYS.strftime(spelling))) == list(DAYS)


@pytest.mark.parametrize("zone", ["+02:00", " +0200", " GMT+2", " UTC+02:00"])
def test_an_offset_is_east_of_greenwich_however_it_is_written(zone):
    assert read([f"2024-04-01 11:00{zone}"])[0] == pd.Timestamp("2024-04-01 09:00")


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%j", "%d%m%Y"])
def test_packed_digits_are_dates_unless_told_otherwise(spelling):
    numbers = DAYS.strftime(spelling).astype(int)
    with pytest.warns(sf.SkewfieldWarning, match="was read as dates"):
        assert list(read(numbers)) == list(DAYS.normalize())
    assert not TimeFormat.learn(pd.Series(numbers), "number").has_dates


@pytest.mark.parametrize(
    "numbers", [[2020, 2021], [1, 2.5], [1711789200, 1711875600], [45381, 45382]]
)
def test_other_numbers_stay_numbers(numbers):
    assert not TimeFormat.learn(pd.Series(numbers)).has_dates


def test_a_spreadsheets_day_number_among_dates():
    with pytest.warns(sf.SkewfieldWarning, match="spreadsheet's count of days"):
        assert read([datetime(2024, 3, 30), 45384])[1] == pd.Timestamp("2024-04-02")


def test_dates_that_a_spreadsheet_half_converted_draw_a_warning():
    with pytest.warns(sf.SkewfieldWarning, match="swapped the day and month"):
        read(["30/03/2024", datetime(2024, 1, 4), datetime(2024, 2, 4)])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["4. 3. 2024", "5. 3. 2024"], "time_format='day_first'"),
        (["30/03/2024", "03/31/2024"], "order of day and month"),
        (["2024-03-30 09:00+01:00", "2024-03-31 09:00"], "Give every time a zone"),
        (["2024-03-30 09:00 EST"], "zone EST is ambiguous"),
        (["2024/13/01", "2024/01/01"], "not a date in row 0"),
        ([datetime(2024, 3, 30), 7], "not a date in row 1"),
    ],
)
def test_what_could_be_read_two_ways_is_refused(cells, message):
    with pytest.raises(sf.InputError, match=message):
        read(cells)


def test_the_order_can_be_stated():
    assert read(["4. 3. 2024"], "day_first")[0] == pd.Timestamp("2024-03-04")
    assert read(["4. 3. 2024"], "month_first")[0] == pd.Timestamp("2024-04-03")


def test_the_format_holds_for_new_rows_folds_and_saved_fits(tmp_path):
    data = visits()
    fit(model_of("z ~ 1", data), "ml").save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    assert loaded.predict(data[-1:])["day"].to_numpy()[0] == np.datetime64("2024-04-02")
    with pytest.raises(sf.InputError, match="where the day comes first"):
        loaded.predict(data[-1:].assign(day="04/13/2024"))
    found, expected = (
        sf.cross_validate(model_of("z ~ 1", rows), "ml", folds="day", progress=False).elpd
        for rows in (data, visits("%Y-%m-%d"))
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["z ~ (1|day)", "z ~ C(day)", "z ~ scale(day)"])
def test_a_grids_dates_are_the_datas_own(formula):
    result = fit(model_of(formula, visits()), "ml")
    grid = sf.make_grid(result.model, 4)
    as_text = grid.assign(day=grid["day"].dt.strftime("%d/%m/%Y"))
    np.testing.assert_allclose(result.predict(grid)["mean"], result.predict(as_text)["mean"])


def test_two_spellings_of_a_time_are_one_level_and_one_fold():
    data = visits()
    data.loc[0, "day"] = "2024-03-30"
    model = model_of("z ~ (1|day)", data)
    assert len(fit(model, "ml").effects()) == 4
    assert (
        sf.cross_validate(model, "ml", folds="day", progress=False).pointwise["fold"].nunique() == 4
    )


def test_new_rows_with_no_zone_draw_a_warning_if_the_data_had_one():
    result = fit(model_of("z ~ 1", visits("%Y-%m-%d %H:%M+02:00")), "ml")
    result.predict(sf.make_grid(result.model, 4))
    with pytest.warns(sf.SkewfieldWarning, match="no zone in the new rows"):
        result.predict(visits("%Y-%m-%d %H:%M"))


@pytest.mark.parametrize("formula", ["z ~ (1|lab)", "z ~ lab"])
def test_a_level_that_is_nearly_spelt_right_keeps_its_effect(formula):
    data = scattered(20).assign(lab=["Lab1", "Lab2"] * 10, z=lambda d: d.c + [0, 5] * 10)
    result = fit(sf.SpatialModel(formula, data, field="gaussian"), "ml")
    with pytest.warns(sf.SkewfieldWarning, match="'lab 2' was taken for 'Lab2'"):
        found = result.predict(scattered(2, 1).assign(lab="lab 2"))
    xr.testing.assert_allclose(found, result.predict(scattered(2, 1).assign(lab="Lab2")))


@pytest.mark.parametrize("times", [DAYS.strftime("%Y-%m-%d %H:%M"), [2020, 2021, 2022, 2023]])
def test_a_netcdf_time_axis_follows_cf(times, tmp_path):
    with quietly():
        model = model_of("z ~ 1", visits().assign(day=np.repeat(times, 8)), crs="EPSG:32631")
    found = fit(model, "ml").predict(sf.make_grid(model, 9))
    sf.write_raster(found, tmp_path / "map.nc")
    raw = xr.load_dataset(tmp_path / "map.nc", decode_cf=False)["time"]
    assert (raw.dtype, "units" in raw.attrs, "_FillValue" in raw.attrs) == (float, True, False)
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "map.nc")["time"], np.unique(found["day"])
    )
