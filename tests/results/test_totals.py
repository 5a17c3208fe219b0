"""A total depends on no grid, projection, partition or spelling of the effort."""

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import fit, quietly, scattered
from pyproj import Geod, Transformer
from shapely import affinity

import skewfield as sf
from skewfield.cli import main

LEVEL = 7.0
CONSTANT = {"beta": [LEVEL], "sigma": 1e-6, "phi": 1, "nugget": 0.99}
# Each has a CRS, a corner and a cell's side. The last two span 20 degrees of latitude or more.
MAPS = {
    "metres": ("EPSG:28992", (179e3, 330e3), 40.0),
    "feet": ("EPSG:2263", (98e4, 19e4), 100.0),
    "degrees": ("EPSG:4326", (170.0, 45.0), 2.0),
    "mercator": ("EPSG:3857", (0.0, 5e6), 4e5),
}
SIDE = 12


def constant_map(name):
    crs, corner, step = MAPS[name]
    centres = corner + step * (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5)
    grid = pd.DataFrame(centres, columns=["x", "y"])
    data = grid[::11].assign(z=LEVEL + 1e-6 * np.sin(np.arange(14)))
    options = {"crs": crs, "lonlat": name == "degrees", "priors": CONSTANT}
    with quietly():
        return fit(sf.SpatialModel("z ~ 1", data, field="gaussian", **options)), grid


def blob(name, rng, cells):
    """A random polygon of this many cells' area, within the grid."""
    _, corner, step = MAPS[name]
    angles = (np.arange(9) + rng.random(9)) * 2 * np.pi / 9
    shape = shapely.Polygon((rng.uniform(0.7, 1, 9) * [np.cos(angles), np.sin(angles)]).T)
    shape = affinity.scale(shape, *[step * (cells / shape.area) ** 0.5] * 2, origin=(0, 0))
    west, south, east, north = shape.bounds
    room = SIDE * step - np.array([east - west, north - south])
    return affinity.translate(shape, *(corner + rng.random(2) * room - [west, south]))


def on_the_ground(name, polygon):
    crs, _, step = MAPS[name]
    ring = shapely.get_coordinates(polygon.segmentize(step / 20))
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(*ring.T)
    return abs(Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0])


def totals(result, grid, by=None, **options):
    with quietly():
        return result.predict_regions(grid, by, **{"count": 2, "seed": 1} | options)["total"]


@pytest.mark.parametrize("name", MAPS)
def test_a_constant_map_gives_that_constant_times_the_area(name):
    (result, grid), rng = constant_map(name), np.random.default_rng(1)
    _, (west, south), step = MAPS[name]
    polygons = [blob(name, rng, cells) for cells in np.geomspace(0.1, 50, 20)]
    polygons.append(shapely.box(west, south, west + SIDE * step, south + SIDE * step))
    expected = LEVEL * np.array([on_the_ground(name, each) for each in polygons])
    cells = shapely.box(*(grid - step / 2).T.to_numpy(), *(grid + step / 2).T.to_numpy())
    grid["ground"] = [on_the_ground(name, cell) for cell in cells]
    shuffled = grid.sample(frac=1, random_state=1)
    for area in ["m2", "ground", *[step**2] * (name in ("metres", "mercator"))]:
        found = totals(result, shuffled, polygons, area=area)
        np.testing.assert_allclose(found, expected, rtol=0.01 if name == "mercator" else 0.002)
    assert totals(result, grid, area="ha").item() == pytest.approx(expected[-1] / 1e4, rel=0.002)


@pytest.mark.parametrize("name", MAPS)
def test_a_grid_cut_to_a_polygon_gives_its_whole_area_at_any_spacing(name):
    result, _ = constant_map(name)
    for seed, spacing in enumerate([0.4, 1, 2.5, 5]):
        polygon = blob(name, np.random.default_rng(seed), 30)
        grid = sf.make_grid(result.model, spacing=spacing * MAPS[name][2], boundary=polygon)
        found = totals(result, grid, polygon, area="m2").item()
        assert found == pytest.approx(LEVEL * on_the_ground(name, polygon), rel=0.01), spacing


@pytest.mark.parametrize("layout", ["rotated", "hexagonal", "reprojected"])
def test_cells_need_not_lie_along_the_axes(layout):
    result, grid = constant_map("metres")
    middle = grid.mean().to_numpy()
    x, y = 2 * (grid - middle).T.to_numpy()
    if layout == "hexagonal":
        x, y = x + 40 * (np.rint(y / 80 + 0.5) % 2), y * 0.75**0.5
    else:
        x, y = 0.8 * x - 0.6 * y, 0.6 * x + 0.8 * y
    grid = pd.DataFrame({"x": x, "y": y}) + middle
    if layout == "reprojected":
        grid["x"], grid["y"] = Transformer.from_crs(28992, 4326, always_xy=True).transform(
            *grid.T.values
        )
        grid.attrs["crs"] = "EPSG:4326"
    polygons = [blob("metres", np.random.default_rng(2), cells) for cells in (0.1, 3, 40)]
    expected = [LEVEL * each.area for each in polygons]
    np.testing.assert_allclose(totals(result, grid, polygons, area="m2"), expected, rtol=0.002)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("is_cut_to_it", [False, True])
def test_parts_add_up_to_the_whole(name, is_cut_to_it):
    flat, grid = constant_map(name)
    rng = np.random.default_rng(3)
    data = flat.model.data.assign(z=rng.lognormal(size=14))
    options = {
        "crs": flat.model.crs,
        "lonlat": flat.model.lonlat,
        "priors": CONSTANT | {"sigma": 1},
    }
    with quietly():
        result = fit(sf.SpatialModel("z ~ 1", data, field="gaussian", **options))
    whole = blob(name, rng, 40)
    grid = sf.make_grid(result.model, 60, boundary=whole) if is_cut_to_it else grid
    seeds = rng.uniform(whole.bounds[:2], whole.bounds[2:], (12, 2))
    shards = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=whole).geoms
    parts = [each & whole for each in shards if each.intersects(whole)]
    together = totals(result, grid, [whole, *parts], area="km2")
    assert together[1:].sum() == pytest.approx(together[0], rel=1e-7)
    alone = [totals(result, grid, each, area="km2").item() for each in parts[:3]]
    np.testing.assert_allclose(alone, together[1:4], rtol=1e-7)


def test_a_polygon_beyond_the_grid_is_not_extrapolated_to():
    result, grid = constant_map("metres")
    county = shapely.box(170e3, 320e3, 179e3 + 250, 340e3)
    with pytest.warns(sf.SkewfieldWarning, match="cover only 0% of all"):
        found = result.predict_regions(grid, county, area=1600, count=2)
    assert found["total"].item() == pytest.approx(LEVEL * 250 * 480)


def test_a_mean_is_by_area_on_the_ground():
    flat, grid = constant_map("mercator")
    priors = CONSTANT | {"beta": [0, 1e-6]}
    data = flat.model.data.assign(z=lambda d: d.z - LEVEL + 1e-6 * d.y)
    result = fit(sf.SpatialModel("z ~ y", data, field="gaussian", crs="EPSG:3857", priors=priors))
    expected = np.average(1e-6 * grid.y, weights=np.cosh(grid.y / 6378137) ** -2)
    assert result.predict_regions(grid, count=2)["mean"].item() == pytest.approx(expected, rel=2e-3)
    with pytest.warns(sf.SkewfieldWarning, match="taken as a cell's area on the map"):
        result.predict_regions(grid, area=160_000, count=2)


@pytest.fixture(scope="module")
def catches():
    rng = np.random.default_rng(1)
    data = scattered(45).assign(effort=rng.uniform(1, 3, 45), year=2020 + np.arange(45) % 3)
    return data.assign(n=1 + rng.poisson(20 * data.effort), log_effort=np.log(data.effort))


CELLS = pd.DataFrame(np.indices((5, 5)).reshape(2, -1).T * 2 + 1.0, columns=["x", "y"])
FIELD = {"sigma": 0.1, "phi": 2}


@pytest.mark.parametrize("effort", [1.0, 4.0, 2.5])
def test_effort_counts_once_however_it_is_written(catches, effort):
    grid = CELLS.assign(effort=effort, log_effort=np.log(effort))
    options = {"family": "poisson", "field": "gaussian", "priors": FIELD}
    exposure = fit(sf.SpatialModel("n ~ 1", catches, exposure="effort", **options), "laplace")
    expected = totals(exposure, grid, area=4, count=500).item()
    assert expected == pytest.approx(100 * catches.n.sum() / catches.effort.sum(), rel=0.03)
    found = [totals(exposure, grid, area=4, count=500, target="response")]
    for formula in ("n ~ offset(log(effort))", "n ~ offset(log_effort)"):
        result = fit(sf.SpatialModel(formula, catches, **options), "laplace")
        found.append(totals(result, grid, area=4, count=500))
    np.testing.assert_allclose(np.ravel(found), expected, rtol=0.01)
    data = catches.assign(density=catches.n / catches.effort)
    logged = [
        fit(sf.SpatialModel(formula, data, field="gaussian", priors=FIELD), "ml")
        for formula in ("log(n) ~ offset(log(effort))", "log(density) ~ 1")
    ]
    np.testing.assert_allclose(*(totals(each, grid, area=4) for each in logged), rtol=1e-4)


def test_a_cell_that_is_listed_again_counts_once(catches):
    priors = CONSTANT | {"beta": [LEVEL, 1, 2]}
    data = catches.assign(z=LEVEL + catches.year - 2020 + 1e-6 * catches.c)
    result = fit(sf.SpatialModel("z ~ C(year)", data, field="gaussian", priors=priors))
    grid = CELLS.merge(pd.DataFrame({"year": [2020, 2021, 2022]}), "cross")
    with pytest.warns(sf.SkewfieldWarning, match="up to 3 times.* differ in year"):
        found = result.predict_regions(grid, area=4, count=2)
    assert (found["total"].item(), found["cells"].item()) == pytest.approx((800, 25))
    by_year = result.predict_regions(grid, "year", area=4, count=2)
    assert by_year["total"].tolist() == pytest.approx([700, 800, 900])
    in_parts = grid.assign(size=grid.year.map({2020: 2, 2021: 1, 2022: 1}))
    assert totals(result, in_parts, area="size").item() == pytest.approx(775)


def test_a_column_that_names_times_is_not_crossed_with_them(catches):
    result = fit(sf.SpatialModel("n ~ 1", catches, field="gaussian", time="year"), "ml")
    grid = CELLS.merge(pd.DataFrame({"year": [2020, 2021, 2022]}), "cross")
    grid = grid.assign(west=grid.x < 4, is_late=grid.year > 2020)
    for by, without, names in (
        ("year", None, ["year"]),
        ("is_late", None, ["region", "year"]),
        (["west", "year"], "west", ["west", "year"]),
    ):
        found, expected = (result.predict_regions(grid, k, count=9, seed=1) for k in (by, without))
        assert found.index.names == names
        np.testing.assert_allclose(found, expected)
    with pytest.raises(sf.InputError, match="at each of 400 times is over the limit"):
        sf.make_grid(result.model, 40_000, times=range(400))


def test_the_command_line_totals_all_of_a_boundary(tmp_path):
    result, _ = constant_map("metres")
    result.save(tmp_path / "fit.nc")
    polygon = blob("metres", np.random.default_rng(4), 30)
    outline = pd.DataFrame(shapely.get_coordinates(polygon), columns=["x", "y"])
    outline.to_csv(tmp_path / "site.csv", index=False)
    constant_map("metres")[1].to_csv(tmp_path / "grid.csv", index=False)
    line = "predict {0}/fit.nc {0}/grid.csv --boundary {0}/site.csv --area ha --out {0}/out"
    assert main(line.format(tmp_path).split()) == 0
    found = pd.read_csv(tmp_path / "out/regions.csv")["total"].item()
    assert found == pytest.approx(LEVEL * polygon.area / 1e4, rel=1e-4)
