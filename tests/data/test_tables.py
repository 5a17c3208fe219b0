import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import rasterio
from helpers import quietly

import skewfield as sf
from skewfield.data import tables
from skewfield.models.spatial_model import specification_of

CLEAN = "x,y,zinc,use\n181072,333611.5,1022.25,pré\n181025,333558,,bois\n-181165,333537,0.64,pré\n"
EXPECTED = pd.DataFrame(
    {
        "x": [181072, 181025, -181165],
        "y": [333611.5, 333558, 333537],
        "zinc": [1022.25, np.nan, 0.64],
        "use": ["pré", "bois", "pré"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()
FIXED = {"beta": 400, "sigma": 300, "phi": 300, "nugget": 0.1, "lam": 2}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return sf.read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        EUROPEAN,
        "sep=;\r\n" + EUROPEAN,
        EUROPEAN.replace("1022,25", "1.022,25").replace("181072", "181\u00a0072"),
        CLEAN.replace("1022.25", '"1,022.25"'),
        "Soil survey, 2024\n\n" + CLEAN,
        "Soil survey,,,\n,,,\n" + CLEAN.replace("bois\n", "bois\n,,,\n\n"),
        "\n".join(f'"{k or ""}",{line}' for k, line in enumerate(LINES)),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.translate(str.maketrans("0123456789.-", "۰۱۲۳۴۵۶۷۸۹٫−")),
        *(
            CLEAN.replace(",,", f",{word},")
            for word in ("NA", "n/a", "#N/A", "NULL", "-", ".", "NaN")
        ),
    ],
)
def test_files_as_people_save_them_read_as_the_clean_one(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


def test_guesses_are_announced(tmp_path):
    with pytest.warns(sf.SkewfieldWarning, match="read as cp1252.*--encoding"):
        pd.testing.assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252")), EXPECTED)
    with pytest.warns(sf.SkewfieldWarning, match="R's row names"):
        found = read(
            tmp_path, "\n".join([LINES[0], *(f"{k},{line}" for k, line in enumerate(LINES[1:]))])
        )
    pd.testing.assert_frame_equal(found, EXPECTED)
    with pytest.warns(sf.SkewfieldWarning, match="-9999 on line 3"):
        read(tmp_path, CLEAN.replace(",,", ",-9999,"))


def test_non_latin_names_in_a_code_page_reach_a_formula(tmp_path):
    content = "x,y,روي\n0,0,1\n1,0,5\n0,2,2\n".encode("cp1256")
    model = sf.SpatialModel(
        "روی ~ 1", read(tmp_path, content, encoding="cp1256").rename(columns={"x": " X "})
    )
    assert specification_of(model).data.y.tolist() == [1, 5, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;z\n1;1,234\n2;5,678\n", "'1,234' in column 'z', line 2.*--decimal"),
        (CLEAN + "1,2,3,4,5\n", "Line 5 has more cells"),
        (CLEAN + '1,2,3,"open\n', "Line 5 has a quotation mark"),
        ("1,2,3\n4,5,6\n", "holds numbers, not column names"),
        (CLEAN.replace("é", "éèê").encode() + b"1,2,3,\xe9\n", "stray byte on line 5"),
        ("", "empty"),
        ("x,y\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x01\x02\x03\x04\x05\x06" * 9, "not text|not utf"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_ambiguous_and_broken_files_are_explained(tmp_path, content, message):
    with quietly(), pytest.raises(sf.InputError, match=message):
        read(tmp_path, content)


def test_the_flag_settles_the_decimal_mark(tmp_path):
    found = [read(tmp_path, "x;z\n1;1,234\n", decimal=mark)["z"][0] for mark in ",."]
    assert found == [1.234, 1234]


@pytest.mark.parametrize("cell", ["~0.2", "lost", "12%", "#DIV/0!"])
def test_one_bad_cell_neither_vanishes_nor_makes_a_factor(tmp_path, cell):
    with pytest.warns(sf.SkewfieldWarning, match="on line 3"):
        frame = read(tmp_path, CLEAN.replace(",,", f",{cell},"))
    for formula in ("zinc ~ 1", "y ~ zinc"):
        with pytest.raises(sf.InputError, match="'zinc' is not a number in row 1"):
            sf.SpatialModel(formula, frame)


def test_workbooks_parquet_and_polars(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Survey"],
        [],
        list(EXPECTED),
        *EXPECTED.astype(object).where(EXPECTED.notna(), None).values.tolist(),
    ]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    EXPECTED.to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        pd.testing.assert_frame_equal(sf.read_table(tmp_path / name), EXPECTED)
    book.copy_worksheet(book.active)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(sf.InputError, match=r"2 sheets.*--sheet"):
        sf.read_table(tmp_path / "a.xlsx")
    assert (
        specification_of(sf.SpatialModel("y ~ 1", pl.from_pandas(EXPECTED))).data.y[0] == 333611.5
    )


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(sf.InputError, match="limit of 500 MB"):
        sf.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_point_layers_keep_their_crs(meuse, tmp_path, name):
    layer = gpd.GeoDataFrame(
        meuse[["zinc"]], geometry=gpd.points_from_xy(meuse.x, meuse.y), crs=28992
    )
    layer.to_file(tmp_path / name)
    for data in (layer, sf.read_table(tmp_path / name)):
        model = sf.SpatialModel("zinc ~ 1", data)
        assert model.crs == "EPSG:28992"
        np.testing.assert_array_equal(specification_of(model).data.sites.points, meuse[["x", "y"]])
    assert (
        sf.SpatialModel("zinc ~ 1", layer.assign(a=meuse.x / 1e3, b=meuse.y), ("a", "b")).crs
        is None
    )
    with pytest.raises(sf.InputError, match="not a point"):
        sf.SpatialModel("zinc ~ 1", layer.set_geometry(layer.buffer(1)))


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_gdal_places_rasters_correctly(meuse, grid, tmp_path, name):
    prediction = sf.fit(sf.SpatialModel("zinc ~ 1", meuse, priors=FIXED)).predict(grid)
    sf.write_raster(prediction, tmp_path / name)
    with rasterio.open(
        tmp_path / name if name.endswith("tif") else f"NETCDF:{tmp_path / name}:mean"
    ) as raster:
        assert (raster.crs.to_epsg(), raster.res) == (28992, (40, 40))
        corners = grid[["x", "y"]].to_numpy()[::300] + np.array([19, -19])
        np.testing.assert_allclose(
            [cell[0] for cell in raster.sample(corners)], prediction["mean"][::300]
        )
    with pytest.raises(sf.InputError, match="regular grid"):
        sf.write_raster(prediction.assign_coords(x=prediction["x"] ** 1.5), tmp_path / name)


def test_large_coordinates_and_the_date_line_lose_nothing(meuse):
    def loglik(data, **options):
        return sf.fit(sf.SpatialModel("zinc ~ 1", data, priors=FIXED, **options)).loglik

    assert loglik(meuse.assign(x=meuse.x + 1e12)) == loglik(meuse)
    degrees = meuse.assign(x=(meuse.x - 180000) / 300, y=(meuse.y - 331000) / 300)
    across = degrees.assign(x=degrees.x % 360 - 180)
    assert loglik(across, lonlat=True) == pytest.approx(loglik(degrees, lonlat=True))
    assert np.ptp(sf.make_grid(sf.SpatialModel("zinc ~ 1", across, lonlat=True))["x"]) < 10
