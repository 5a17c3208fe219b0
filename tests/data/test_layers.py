"""Polygons, rasters and points arrive where they belong, from any layer of any file."""

import gzip
import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import fit, quietly, scattered
from pyproj import Transformer

import skewfield as sf
from skewfield.data.polygons import Survey, inside, read_polygons

PLANE = Survey(None, np.zeros(2))
KNOWN = {"beta": 0, "sigma": 1, "phi": 3, "nugget": 0.1}


def plug_in(**options):
    return fit(sf.SpatialModel("c ~ 1", scattered(30), field="gaussian", priors=KNOWN, **options))


def geotiff(path, bands, crs, place):
    bands = np.array(bands, ndmin=3, dtype=float)
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], crs, place, "float64") as file:
        file.write(bands)
    return path


@pytest.mark.parametrize(
    ("box", "own", "target"),
    [
        ((-109, 37, -102, 41), 4326, 5070),
        ((1.9e6, 3.8e6, 2.3e6, 4.1e6), 3460, 4326),  # Across the date line.
        ((-9e5, -7e5, 8e5, 9e5), 3031, 4326),  # Around the South Pole.
    ],
)
def test_a_point_is_in_a_moved_polygon_just_if_it_was_before(box, own, target):
    low, high = np.reshape(box, (2, 2))
    points = low + (high - low) * np.random.default_rng(0).uniform(-0.2, 1.2, (4000, 2))
    moved = np.transpose(Transformer.from_crs(own, target, always_xy=True).transform(*points.T))
    layer = gpd.GeoSeries([shapely.box(*box)], crs=own)
    (area,) = read_polygons(layer, Survey(f"EPSG:{target}", moved[0]))
    expected = ((points > low) & (points < high)).all(axis=1)
    np.testing.assert_array_equal(inside(area, moved, target == 4326), expected)


def test_an_outline_that_is_split_or_jumps_at_the_date_line_is_one_piece():
    fiji = Survey("EPSG:4326", np.array([180.0, -17]))
    halves = shapely.box(179, -18, 180, -16) | shapely.box(-180, -18, -179, -16)
    assert read_polygons(halves, fiji).iloc[0].bounds == (179, -18, 181, -16)
    with pytest.warns(sf.SkewfieldWarning, match="short way round"):
        assert read_polygons(shapely.box(179, -18, -179, -16), fiji).iloc[0].area == 4
    europe = Survey("EPSG:4326", np.array([10.0, 50]))
    assert read_polygons(shapely.box(-170, 0, 170, 60), europe).iloc[0].area == 340 * 60


@pytest.mark.parametrize(
    ("broken", "area"),
    [
        (shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)]), 7),
        (shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), 2),
        (shapely.Polygon([(0, 0), (3, 0), (3, 3), (1, 3), (1, 1), (2, 1), (2, 2), (0, 2)]), 8),
        (shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2), (0, 5), (0, 2)]), 2),
    ],
)
def test_a_repair_loses_no_area(broken, area):
    assert read_polygons(broken, PLANE).iloc[0].area == pytest.approx(area)


def test_polygons_come_as_lists_geojson_and_several_columns(tmp_path):
    result = plug_in()
    grid = sf.make_grid(result.model, spacing=0.7).assign(a=lambda g: g.x > 5, b=lambda g: g.y > 5)
    edges = [grid[name][grid[name] > 5].min() - 0.35 for name in "xy"]
    boxes = [shapely.box(-2, -2, *edges), shapely.box(*edges, 12, 12)]
    features = [
        {"type": "Feature", "properties": {"id": k, "tags": ["a"]}, "geometry": b.__geo_interface__}
        for k, b in enumerate(boxes)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    expected = result.predict_regions(grid, by=["a", "b"], seed=1)["mean"].to_numpy()[[0, 3]]
    for by in (boxes, collection, [feature["geometry"] for feature in features]):
        np.testing.assert_allclose(result.predict_regions(grid, by=by, seed=1)["mean"], expected)
    (tmp_path / "areas.geojson").write_text(json.dumps(collection))
    with quietly():
        assert len(read_polygons(tmp_path / "areas.geojson", PLANE)) == 2
    with pytest.raises(sf.InputError, match="Polygons are given as"):
        result.predict_regions(grid, by=[{"a": 1}])


def test_a_region_smaller_than_a_cell_has_that_cells_value():
    result = plug_in()
    areas = {"field": shapely.box(0, 0, 6, 6), "garden": shapely.box(8.1, 8.1, 8.2, 8.2)}
    grid = sf.make_grid(result.model, spacing=1, boundary=areas)
    with pytest.warns(sf.SkewfieldWarning, match="No cell has its centre in garden"):
        found = result.predict_regions(grid, by=areas, count=4000, seed=1).loc["garden"]
    cell = result.predict({"x": [8.5], "y": [8.5]})
    assert found["mean"] == pytest.approx(cell["mean"].item(), abs=4 * found["sd"] / 4000**0.5)


@pytest.mark.parametrize("folder", ["plain", "new!", "a#b;c"])
def test_any_layer_can_be_named_and_the_only_suitable_one_need_not_be(folder, tmp_path):
    path = tmp_path / "survey.gpkg"
    points = gpd.GeoDataFrame({"z": [1, 2]}, geometry=gpd.points_from_xy([1, 2], [1, 2], crs=28992))
    points.to_file(path, layer="samples")
    for name, side in {"farm": 1, "parish": 3}.items():
        gpd.GeoSeries([shapely.box(0, 0, side, side)], crs=28992).to_file(path, layer=name)
    (tmp_path / folder).mkdir()
    path, survey = path.rename(tmp_path / folder / path.name), Survey("EPSG:28992", np.zeros(2))
    assert sf.read_table(path)["z"].tolist() == [1, 2]
    assert read_polygons(f"{path}:parish", survey).iloc[0].area == 9
    with pytest.raises(sf.InputError, match=r"2 layers \(farm, parish\).*FILE:farm"):
        read_polygons(path, survey)


def test_layers_of_one_name_in_a_zip_are_told_apart(tmp_path):
    with zipfile.ZipFile(tmp_path / "soil.zip", "w") as archive:
        for year in (2023, 2024):
            points = gpd.points_from_xy([1, 2], [1, 3], crs=28992)
            gpd.GeoDataFrame({"year": [year] * 2}, geometry=points).to_file(tmp_path / "soil.shp")
            for part in ("shp", "shx", "dbf", "prj"):
                archive.write(tmp_path / f"soil.{part}", f"{year}/soil.{part}")
    with pytest.raises(sf.InputError, match="2023/soil, 2024/soil"):
        sf.read_table(tmp_path / "soil.zip")
    assert set(sf.read_table(f"{tmp_path}/soil.zip:2023/soil")["year"]) == {2023}


def test_damaged_compression_is_named(tmp_path):
    content = bytearray(gzip.compress(scattered(50).to_csv().encode()))
    content[10:30] = b"\xff" * 20
    (tmp_path / "soil.csv.gz").write_bytes(content)
    with pytest.raises(sf.InputError, match="damaged"):
        sf.read_table(tmp_path / "soil.csv.gz")


def test_a_raster_is_read_by_band_with_the_latitude_first_or_last(tmp_path):
    latitudes, longitudes = np.indices((180, 360))
    place = rasterio.Affine(1, 0, -180, 0, -1, 90)
    path = geotiff(tmp_path / "world.tif", [89 - latitudes, longitudes - 180], "EPSG:4326", place)
    rows = pd.DataFrame({"lat": [30.5, -12.5], "lon": [50.5, 190.5]})
    for coords in (("lat", "lon"), ("lon", "lat")):
        files = {"a": f"{path}:1", "b": f"{path}:2"}
        found = sf.read_rasters(files, rows, coords=coords, crs="EPSG:4326")
        assert found[["a", "b"]].to_numpy().tolist() == [[30, 50], [-13, -170]]
    with pytest.raises(sf.InputError, match="2 bands"):
        sf.read_rasters({"a": path}, rows, coords=("lon", "lat"))


def test_a_rasters_grid_across_the_date_line_stays_small(tmp_path):
    place = rasterio.Affine(1e4, 0, 1.9e6, 0, -1e4, 4.1e6)
    path = geotiff(tmp_path / "fiji.tif", np.ones((30, 40)), "EPSG:3460", place)
    grid = sf.read_rasters({"v": path}, crs="EPSG:4326")
    assert np.ptp(grid["x"]) < 4
    assert len(grid) == pytest.approx(1200, rel=0.1)


@pytest.mark.parametrize("fill", [-9999, -32768, -3.4e38])
def test_an_undeclared_fill_value_is_no_value(fill, tmp_path):
    place = rasterio.Affine(1, 0, 0, 0, -1, 1)
    path = geotiff(tmp_path / "a.tif", [[fill, 5, 3000]], None, place)
    with pytest.warns(sf.SkewfieldWarning, match="taken to mean no data"):
        assert sf.read_rasters({"v": path})["v"].tolist() == [5, 3000]
    depths = geotiff(tmp_path / "b.tif", [[-1200, -999, -700]], None, place)
    assert len(sf.read_rasters({"v": depths})) == 3


def test_a_local_crs_counts_as_none(tmp_path):
    local = rasterio.CRS.from_wkt('LOCAL_CS["Site grid",UNIT["metre",1]]')
    path = geotiff(tmp_path / "a.tif", [[7.0]], local, rasterio.Affine(10, 0, 0, 0, -10, 10))
    with pytest.warns(sf.SkewfieldWarning, match="only a local one"):
        assert set(sf.read_rasters({"v": path}, scattered(3), crs="EPSG:28992")["v"]) == {7}


def test_new_points_in_another_system_are_moved_to_the_datas():
    result, new = plug_in(crs="EPSG:3857"), scattered(5, 1)
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(new.x, new.y), crs=3857).to_crs(4326)
    with pytest.warns(sf.SkewfieldWarning, match="Reprojected"):
        found = result.predict(layer)
    np.testing.assert_allclose(found["mean"], result.predict(new)["mean"], atol=1e-6)
