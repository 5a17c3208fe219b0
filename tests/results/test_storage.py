import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import fit, quietly, scattered

import skewfield as sf

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format_1.nc"


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(FORMAT_1.read_bytes())
    return path


def test_a_loaded_fit_predicts_identically_in_a_new_process(zinc_fit, grid, tmp_path):
    zinc_fit.save(tmp_path / "fit.nc")
    script = (
        "import skewfield as sf; grid = sf.datasets.load('meuse_grid')[:20]; "
        "print(sf.load('fit.nc').predict(grid)['upper'].values.tolist())"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert json.loads(printed.stdout) == zinc_fit.predict(grid[:20])["upper"].values.tolist()
    with az.from_netcdf(tmp_path / "fit.nc") as tree:
        assert tree.posterior["beta"].dims == ("chain", "draw", "term")


def test_a_count_fit_survives_saving(sids_fit, tmp_path):
    sids_fit.save(tmp_path / "fit.nc")
    loaded, new = sf.load(tmp_path / "fit.nc"), sids_fit.model.data[:3].assign(x=0)
    xr.testing.assert_identical(loaded.predict(new), sids_fit.predict(new))
    pd.testing.assert_frame_equal(loaded.summary(), sids_fit.summary())
    assert (loaded.check(), loaded.info, loaded.model.priors) == (
        sids_fit.check(),
        sids_fit.info,
        sids_fit.model.priors,
    )


def test_awkward_columns_survive_saving(meuse, tmp_path):
    data = pd.DataFrame(
        {
            "x": meuse.x,
            "y": meuse.y.astype("Int64"),
            "روی/ppm": meuse.zinc,
            "soil": pd.Categorical(
                meuse.soil.map({1: "clay", 2: "NA", 3: "sand"}), ["sand", "NA", "clay"]
            ),
            "wet": meuse.ffreq == 1,
            "use": np.where(meuse.lime, "limed", "é"),
        }
    ).set_axis([f"s{i}" for i in range(155)])
    priors = {"beta": [1, 2, 3, 4, 5], "sigma": 300, "phi": 200, "nugget": 0.1, "lam": 2}
    result = sf.fit(
        sf.SpatialModel("`روی/ppm` ~ soil + wet + use", data, kernel=sf.Matern(0.8), priors=priors)
    )
    result.save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.model.data, result.model.data, check_dtype=False)
    xr.testing.assert_identical(loaded.predict(data[:5]), result.predict(data[:5]))


def test_format_1_opens_and_predicts_as_when_it_was_written(grid):
    loaded = sf.load(FORMAT_1)
    expected = json.loads(FORMAT_1.with_suffix(".json").read_text())
    assert loaded.estimates.to_dict() == pytest.approx(expected["estimates"])
    np.testing.assert_allclose(loaded.predict(grid[::1000])["mean"], expected["mean"], rtol=1e-6)


def test_truncated_damaged_foreign_and_newer_files_are_explained(saved, tmp_path):
    other = tmp_path / "other.nc"
    with h5py.File(saved) as file:
        offset = file["posterior/sigma"].id.get_chunk_info(0).byte_offset
    whole = saved.read_bytes()
    for content in (
        whole[:5000],
        b"x,y\n1,2\n",
        b"",
        whole[:offset] + b"\xff" * 4 + whole[offset + 4 :],
    ):
        other.write_bytes(content)
        with pytest.raises(sf.InputError, match="truncated, damaged or not a skewfield fit"):
            sf.load(other)
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(sf.InputError, match="but not a skewfield fit"):
        sf.load(tmp_path / "foreign.nc")
    with h5py.File(saved, "r+") as file:
        file.attrs["skewfield_format"] = 99
    with pytest.raises(sf.InputError, match=r"format 99.*Upgrade"):
        sf.load(saved)


def test_loading_runs_no_code_from_the_file(saved, tmp_path):
    marker = tmp_path / "ran"
    with h5py.File(saved, "r+") as file:
        model = json.loads(file.attrs["skewfield_model"])
        model["settings"]["formula"] = f"zinc ~ I(open('{marker}', 'w').write('a') * dist)"
        file.attrs["skewfield_model"] = json.dumps(model)
    with pytest.raises(sf.InputError, match="not allowed"):
        sf.load(saved)
    assert not marker.exists()


def test_an_interrupted_save_keeps_the_old_file(saved, monkeypatch):
    def interrupted(descriptor):
        raise KeyboardInterrupt

    result = sf.load(saved)
    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        result.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == FORMAT_1.read_bytes()


def test_additions_to_idata_are_saved_and_edits_change_no_draws(saved):
    result = sf.load(saved)
    before = result.summary()
    result.idata["posterior"]["variance"] = result.idata["posterior"]["sigma"] ** 2
    result.idata["mine"] = xr.DataTree(xr.Dataset({"a": 1.0}))
    result.save(saved)
    result.idata["posterior"]["sigma"] *= 2
    with pytest.warns(sf.SkewfieldWarning, match="without the edits to posterior/sigma"):
        result.save(saved)
    loaded = sf.load(saved)
    pd.testing.assert_frame_equal(loaded.summary(), before)
    np.testing.assert_array_equal(
        loaded.idata.posterior["variance"], loaded.idata.posterior["sigma"] ** 2
    )
    assert loaded.idata["mine"]["a"] == 1


CODES = np.array([9, 10, 11] * 8)
DAYS = pd.Timestamp("2024-03-01") + pd.to_timedelta(CODES, "D")
COLUMNS = {
    **{kind: pd.array(CODES, kind) for kind in ("float16", "uint8", "Int16", "Float32", "string")},
    "arrow": pd.array(CODES, "int64[pyarrow]"),
    "huge": pd.array(CODES + 2**60, "Int64"),
    "boolean": pd.array(CODES > 9, "boolean"),
    "decimal": [Decimal(int(k)) / 4 for k in CODES],
    "numpy objects": pd.array(list(CODES), object),
    "bytes": [b"\xff%d" % k for k in CODES],
    "mixed": [k if k < 11 else "more" for k in CODES.tolist()],
    "datetime": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tehran"),
    "date": DAYS.date,
    "period": DAYS.to_period("D"),
    "duration": DAYS - DAYS[0],
    "cut": pd.cut(CODES, [8, 9, 10, 11]),
    "intervals": pd.cut(CODES, [8, 9, 10, 11]).astype(object),
    "categories of days": pd.Categorical(DAYS),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_every_type_of_column_survives_saving(kind, tmp_path):
    data = scattered(24).assign(k=COLUMNS[kind]).set_axis(DAYS)
    priors = {"beta": np.float32(0.5), "sigma": np.int8(1), "phi": 2, "nugget": 0.1, "lam": 2}
    result = sf.fit(
        sf.SpatialModel("c ~ C(k)", data, nugget=np.True_, priors=priors), seed=np.int64(1)
    )
    result.save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    assert loaded.model.terms == result.model.terms
    assert loaded.model.data["k"].tolist() == data["k"].tolist()
    xr.testing.assert_identical(loaded.predict(data[:3]), result.predict(data[:3]))


def test_numpy_scalars_as_options_survive_saving(tmp_path):
    options = {"draws": np.int32(10), "tune": np.int64(10), "target_accept": np.float32(0.75)}
    fit(sf.SpatialModel("c ~ 1", scattered(10)), **options).save(tmp_path / "fit.nc")
    assert sf.load(tmp_path / "fit.nc").info["target_accept"] == 0.75


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("c ~ 1", {"coords": ["lat", "lon"], "lonlat": True}, "latitude taken as the longitude"),
        ("c ~ scale(`a (1)`) + scale(`a [1]`)", {}, "confused two columns"),
    ],
)
def test_a_format_1_fit_that_was_wrong_says_so(formula, settings, message, tmp_path):
    data = scattered(12).assign(lon=lambda d: d.x, lat=lambda d: d.y)
    data["a (1)"], data["a [1]"] = data.x**2, data.y**2
    with quietly():
        result = fit(sf.SpatialModel(formula, data, field="gaussian", **settings), "inla")
    result.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        model = json.loads(file.attrs["skewfield_model"])
        model["settings"] |= settings | {"kernel": 0.5}
        file.attrs.update(skewfield_format=1, skewfield_model=json.dumps(model))
    assert message in sf.load(tmp_path / "fit.nc").check().failures[0]
