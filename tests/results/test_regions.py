"""From GIS files to regional means."""

import html
import os
import pickle
import re
import shutil
import subprocess
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import correlation, fit, quietly, scattered
from pyproj import Transformer
from scipy import stats

import skewfield as sf
from skewfield.cli import main
from skewfield.wording import plain_number, with_plain_numbers

TRUTH = {"beta": [1, 0.5], "sigma": 1.5, "phi": 2, "nugget": 0.1}
HALVES = {"west": shapely.box(0, 0, 5, 10), "east": shapely.box(5, 0, 10, 10)}


def cells(side):
    x, y = (np.indices((side, side)).reshape(2, -1) + 0.5) * 10 / side
    return pd.DataFrame({"x": x, "y": y, "c": np.sin(x), "half": np.where(x < 5, "west", "east")})


@pytest.mark.parametrize(("side", "neighbours"), [(12, None), (34, None), (12, 20)])
def test_regional_means_and_sds_are_block_krigings(side, neighbours):
    data, grid, count = (
        sf.simulate("z ~ c", TRUTH, scattered(50), field="gaussian", seed=1),
        cells(side),
        6000,
    )
    result = fit(
        sf.SpatialModel("z ~ c", data, field="gaussian", priors=TRUTH, neighbours=neighbours)
    )
    found = result.predict_regions(grid, HALVES, threshold=2, count=count, seed=1)
    cov = 1.5**2 * correlation(pd.concat([data, grid])[["x", "y"]], 2, 0.1)
    weights = np.linalg.solve(cov[:50, :50], cov[:50, 50:])
    mean, left = (
        1 + 0.5 * grid.c + (data.z - 1 - 0.5 * data.c) @ weights,
        cov[50:, 50:] - cov[50:, :50] @ weights,
    )
    for name, row in found.iterrows():
        own = (grid.half == name).to_numpy()
        sd = left[np.ix_(own, own)].mean() ** 0.5
        assert row["mean"] == pytest.approx(mean[own].mean(), abs=4 * sd / count**0.5)
        assert row["sd"] == pytest.approx(sd, rel=4 / (2 * count) ** 0.5)
        assert row["upper"] - row["lower"] == pytest.approx(3.92 * sd, rel=0.06)
        assert row["share_above"] == pytest.approx(
            stats.norm.sf(2, mean, np.diag(left) ** 0.5)[own].mean(), abs=0.004
        )
    by_column = result.predict_regions(grid, "half", threshold=2, count=count, seed=1)
    pd.testing.assert_frame_equal(by_column.loc[found.index], found)


def test_regions_are_in_the_responses_own_units(zinc_fit, sids_fit, grid):
    for result, rows, options, name in (
        (zinc_fit, grid[::40], {}, "original_mean"),
        (sids_fit, sf.make_grid(sids_fit.model, 30), {"target": "rate"}, "mean"),
    ):
        row = result.predict_regions(rows, seed=1, count=500).loc["all"]
        assert row["mean"] == pytest.approx(
            result.predict(rows, **options)[name].mean(), abs=row["sd"] / 4
        )


def test_a_missing_covariate_gives_a_missing_prediction_and_one_warning(zinc_fit, grid):
    rows = grid[::300].assign(dist=lambda d: d.dist.mask(np.arange(len(d)) % 5 == 0))
    with pytest.warns(sf.SkewfieldWarning, match="dist is missing in 3 of the 11 rows") as caught:
        found = zinc_fit.predict(rows, quantiles=[0.5])
    assert len(caught) == 1
    assert found["mean"].isnull().values.tolist() == rows.dist.isna().tolist()
    np.testing.assert_allclose(
        found["sd"].dropna("row"), zinc_fit.predict(rows.dropna(subset="dist"))["sd"]
    )
    assert len(sf.plots.maps(found).axes) == 2
    with quietly():
        assert zinc_fit.predict_draws(rows, 3)["value"].isnull().sum() == 9
        assert zinc_fit.predict_regions(rows, count=10)["cells"].item() == 8


def test_cross_validation_passes_a_splines_knots(meuse):
    model = sf.SpatialModel("log(zinc) ~ bs(elev, df=4)", meuse, field="gaussian")
    assert sf.cross_validate(model, "ml", seed=1, profile=False).rmse < 0.45


def test_numbers_are_written_for_people():
    assert [plain_number(x) for x in (16000.0, 123.456, 0.000021, 0, 3e-12)] == [
        "16,000",
        "123.5",
        "0.000021",
        "0",
        "3.0 × 10⁻¹²",
    ]
    assert (
        with_plain_numbers("from 1.6e+04 to 2e-05, at x1e+05")
        == "from 16,000 to 0.00002, at x1e+05"
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """meuse as a zipped shapefile, a plane as a GeoTIFF in degrees, and polygons in a third CRS."""
    folder, meuse = tmp_path_factory.mktemp("gis"), sf.datasets.load("meuse")
    points = geopandas.points_from_xy(meuse.x, meuse.y, crs=28992)
    geopandas.GeoDataFrame(meuse[["zinc"]], geometry=points).to_file(folder / "soil.shp")
    with zipfile.ZipFile(folder / "soil.zip", "w") as archive:
        for part in folder.glob("soil.[sdpc]*"):
            archive.write(part, f"survey/{part.name}")
    row, column = np.indices((500, 600)) + 0.5
    x, _ = Transformer.from_crs(4326, 28992, always_xy=True).transform(
        5.71 + column * 1e-4, 51 - row * 1e-4
    )
    place, east = rasterio.Affine(1e-4, 0, 5.71, 0, -1e-4, 51), np.where(row > 450, -1, x / 1000)
    with rasterio.open(
        folder / "east.tif", "w", "GTiff", 600, 500, 1, "EPSG:4326", place, "float64", -1
    ) as file:
        file.write(east, 1)
    parcels = [shapely.Point(179500, 330800).buffer(500), shapely.Point(180700, 332400).buffer(400)]
    geopandas.GeoDataFrame({"name": ["south", "north"]}, geometry=parcels, crs=28992).to_crs(
        3857
    ).to_file(folder / "parcels.gpkg")
    return folder


def test_shapefiles_and_rasters_are_read_and_reprojected(files, meuse, tmp_path):
    for name in ("soil.shp", "soil.zip"):
        data = sf.read_rasters({"east": files / "east.tif"}, sf.read_table(files / name))
        np.testing.assert_allclose(data[["x", "y", "zinc"]], meuse[["x", "y", "zinc"]])
        np.testing.assert_allclose(data.east, data.x / 1000, atol=0.005)
    assert len(sf.read_rasters({"east": files / "east.tif"})) == 450 * 600
    grid = sf.read_rasters({"east": files / "east.tif"}, crs="EPSG:28992")
    np.testing.assert_allclose(grid.east, grid.x / 1000, atol=0.005)
    with pytest.raises(sf.InputError, match=r"needs its \.shx and \.dbf"):
        sf.read_table(shutil.copy(files / "soil.shp", tmp_path))
    with pytest.raises(sf.InputError, match="no value at any of the rows"):
        sf.read_rasters({"east": files / "east.tif"}, meuse, crs="EPSG:3857")
    with pytest.raises(sf.InputError, match="not a GeoTIFF"):
        sf.read_rasters({"east": files / "soil.zip"})


def test_a_grid_fills_its_boundary(files, meuse):
    model = sf.SpatialModel("zinc ~ 1", meuse)
    found = sf.make_grid(model, spacing=20, boundary=files / "parcels.gpkg")
    assert len(found) * 400 == pytest.approx(np.pi * (500**2 + 400**2), rel=0.01)
    assert len(sf.make_grid(model, spacing=1, boundary=[[0, 0], [4, 0], [4, 3], [0, 3]])) == 12


@pytest.fixture(scope="module")
def report(files):
    words = f"--covariate east={files}/east.tif --boundary {files}/parcels.gpkg"
    words += f" --regions {files}/parcels.gpkg"
    words += f" --spacing 80 --threshold 500 --raster tif --method ml --out {files}/out"
    assert main(["fit", str(files / "soil.zip"), "log(zinc) ~ east", *words.split()]) == 0
    return files / "out" / "report.html"


def test_one_command_goes_from_gis_files_to_regions(report):
    regions = pd.read_csv(report.with_name("regions.csv"), index_col="region")
    assert regions.index.tolist() == ["south", "north"]
    with rasterio.open(report.with_name("predictions.tif")) as raster:
        assert (raster.crs.to_epsg(), np.isfinite(raster.read(1)).sum()) == (
            28992,
            regions["cells"].sum(),
        )
    text = re.sub('src="[^"]*"', "", report.read_text())
    order = [
        text.index(part)
        for part in (
            'class="answer',
            'class="main"',
            'class="verdict',
            "<h2>Regions",
            "<h2>Estimates",
            "<h2>The computation",
        )
    ]
    assert order == sorted(order)
    shown = re.sub(r"<script.*?</script>", "", text[: text.index("<pre>")], flags=re.DOTALL)
    assert not re.search(r"\de[-+]\d", shown)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("width", [375, 1280])
def test_the_report_fits_a_browser_window(report, width, tmp_path):
    measure = "d = this.contentDocument; document.title = "
    measure += "[d.documentElement.scrollWidth, d.querySelector('.main img').width]"
    frame = f'<iframe style="width:{width}px;height:800px;border:0" onload="{measure}" '
    frame += f'srcdoc="{html.escape(report.read_text())}">'
    (tmp_path / "frame.html").write_text(f"{frame}</iframe>")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --hide-scrollbars --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        (tmp_path / "frame.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    whole, picture = map(int, re.search(r"<title>(\d+),(\d+)", page).groups())
    assert whole == width
    assert picture >= min(width - 32, 992)


@pytest.mark.slow
def test_regional_intervals_cover_on_skew_surveys():
    table = sf.studies.run("regional_means", workers=1).table
    print(table[["mean", "mean_se"]])
    assert table["mean"][:, "mean_covered"].between(0.92, 0.98).all()


def test_a_table_prints_whole_and_is_still_a_data_frame(zinc_fit, grid):
    table = zinc_fit.predict_regions(grid[::40], by="ffreq", threshold=500, area=1e9, count=20)
    assert all(name in repr(table) for name in table)
    assert not re.search(r"\.\.\.|e[-+]\d", repr(table))
    pd.testing.assert_frame_equal(pd.DataFrame(table), pickle.loads(pickle.dumps(table)))
