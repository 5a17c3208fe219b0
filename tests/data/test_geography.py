import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from helpers import scattered
from pyproj import Transformer

import skewfield as sf

FIXED = {"beta": 0.1, "sigma": 1, "phi": 200, "nugget": 0.1}


def plug_in(data, *args, formula="c ~ 1", **options):
    return sf.fit(sf.SpatialModel(formula, data, *args, field="gaussian", priors=FIXED, **options))


@pytest.mark.parametrize(("centre", "start"), [(0, 0), (0, -180), (180, 0), (180, -180)])
def test_a_survey_across_either_seam_is_in_one_piece(centre, start, tmp_path):
    def spelt(rows):
        return rows.assign(x=(rows.x - start) % 360 + start)

    data = scattered(30).assign(x=lambda d: d.x - 5 + centre)
    fit = plug_in(spelt(data), lonlat=True)
    grid = sf.make_grid(fit.model, 200)
    assert np.abs((grid.x - centre + 180) % 360 - 180).max() < 5.5
    assert np.ptp(grid.x) < 11
    found = fit.predict(spelt(grid))
    np.testing.assert_allclose(
        found["mean"], plug_in(data, lonlat=True).predict(grid)["mean"], atol=1e-8
    )
    sf.write_raster(found, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.bounds.right - raster.bounds.left < 12
    left, right = (ax := sf.plots.maps(found, fit.model).axes[1]).get_xlim()
    marks = ax.collections[-1].get_offsets()[:, 0]
    assert left <= marks.min() < marks.max() <= right < left + 12


def test_a_longitude_in_the_trend_may_be_spelt_either_way():
    data = scattered(20).assign(x=lambda d: d.x - 80)
    fit = plug_in(data, formula="c ~ x", lonlat=True)
    np.testing.assert_allclose(
        fit.predict(data.assign(x=data.x + 360))["mean"], fit.predict(data)["mean"]
    )
    with pytest.warns(sf.SkewfieldWarning, match="jumps by 360"):
        plug_in(data.assign(x=(data.x + 75) % 360), formula="c ~ x", lonlat=True)


@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("decimalLongitude", "decimalLatitude"), ("x", "LAT_DD")]
)
def test_a_latitude_given_first_is_put_right(names):
    data = (
        scattered(20)
        .assign(y=lambda d: d.y + 55)
        .rename(columns=dict(zip("xy", names, strict=True)))
    )
    with pytest.warns(sf.SkewfieldWarning, match="latitude first"):
        swapped = plug_in(data, names[::-1], lonlat=True)
    assert swapped.loglik == plug_in(data, names, lonlat=True).loglik


@pytest.mark.parametrize(
    "crs",
    [
        "32633",
        "epsg:32633",
        pyproj.CRS(32633).to_wkt("WKT1_ESRI"),
        "+proj=utm +zone=33 +datum=WGS84",
    ],
)
def test_a_crs_is_judged_by_what_it_is(crs):
    data = scattered(20) * [100, 100, 1] + [5e5, 5.3e6, 0]
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(data.x, data.y), crs=32633)
    fit = plug_in(data, crs=crs)
    np.testing.assert_array_equal(fit.predict(layer)["mean"], fit.predict(data)["mean"])
    with pytest.warns(sf.SkewfieldWarning, match="Reproject"):
        fit.predict(layer.to_crs(32632))


def test_any_geographic_crs_draws_the_hint_about_degrees():
    with pytest.warns(sf.SkewfieldWarning, match="look like degrees"):
        plug_in(scattered(20), crs="EPSG:4269")


LOCAL = 'LOCAL_CS["plot",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'


def raster(value, crs):
    x, y = (v.ravel() for v in np.meshgrid(np.arange(8.0), np.arange(6.0)))
    coords = {"x": ("row", x), "y": ("row", y)}
    return xr.Dataset({"mean": ("row", np.full(48, value))}, coords, {"crs": crs} if crs else {})


def test_a_geotiffs_sidecars_are_replaced_with_it(tmp_path):
    sf.write_raster(raster(1.0, "EPSG:28992"), path := tmp_path / "map.tif")
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    sf.write_raster(raster(9.0, "+proj=eqearth +lon_0=150 +datum=WGS84"), path)
    with rasterio.open(path) as file:
        assert file.read(1, out_shape=(3, 4)).mean() == 9
        assert "Equal Earth" in file.crs.to_wkt(version="WKT2_2019")
    assert all(file.name.startswith("map.tif") for file in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("crs", "mapping", "units"),
    [
        ("EPSG:32631", "transverse_mercator", "metre"),
        ("EPSG:4269", "latitude_longitude", "degrees_east"),
        (None, None, None),
    ],
)
def test_netcdf_claims_cf_only_when_it_complies(crs, mapping, units, tmp_path):
    sf.write_raster(raster(1.0, crs), tmp_path / "map.nc")
    found = xr.load_dataset(tmp_path / "map.nc")
    assert (found["x"].attrs.get("units"), "Conventions" in found.attrs) == (units, bool(crs))
    assert not crs or found["spatial_ref"].attrs["grid_mapping_name"] == mapping


@pytest.mark.parametrize(
    "crs", [None, "EPSG:32631", "EPSG:2263", "+proj=utm +zone=31 +units=km", LOCAL]
)
def test_netcdf_opens_in_place_where_x_could_be_a_longitude(crs, tmp_path):
    plot = raster(1.0, crs)
    sf.write_raster(plot.assign_coords(x=plot["x"] + 200), tmp_path / "map.nc")
    with rasterio.open(tmp_path / "map.nc") as file:
        assert tuple(file.bounds) == pytest.approx((199.5, -0.5, 207.5, 5.5))


def eastings(path, crs, west, north, side):
    place = rasterio.Affine(side, 0, west, 0, -side, north)
    with rasterio.open(path, "w", "GTiff", 600, 600, 1, crs, place, "float64") as file:
        file.write(np.tile(west + side * (np.arange(600) + 0.5), (600, 1)), 1)
    return path


def test_a_files_own_datum_is_kept(tmp_path):
    crs = "+proj=utm +zone=33 +ellps=intl +towgs84=-104.1,-49.1,-9.9,0.971,-2.917,0.714,-11.68"
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(14, 42)
    path = eastings(tmp_path / "east.tif", crs, x - 300, y + 300, 1)
    found = sf.read_rasters({"east": path}, {"x": [14.0], "y": [42.0]}, crs="EPSG:4326")
    assert found["east"].item() == pytest.approx(x, abs=1)
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy([x], [y], crs=crs))
    assert sf.read_rasters({"east": path}, layer)["east"].item() == pytest.approx(x, abs=1)


def test_rows_with_no_crs_are_in_the_first_rasters(tmp_path):
    files = {
        k: eastings(tmp_path / f"{k}.tif", f"EPSG:{k}", 2e5, 59e5, 1e3) for k in ("32631", "32632")
    }
    with pytest.warns(sf.SkewfieldWarning, match="no CRS for the rows"):
        found = sf.read_rasters(files, {"x": [690e3], "y": [5600e3]})
    expected = Transformer.from_crs(32631, 32632).transform(690e3, 5600e3)[0]
    assert found["32632"].item() == pytest.approx(expected, abs=500)
