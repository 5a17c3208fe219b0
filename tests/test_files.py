import signal

import numpy as np
import pytest
import xarray as xr
from helpers import full_disk

import skewfield as sf
from skewfield.files import uninterrupted


def noise(seed):
    x, y = np.mgrid[:60, :60].reshape(2, -1) * 1.0
    values = {"mean": ("row", np.random.default_rng(seed).random(len(x)))}
    crs = "+proj=eqearth +lon_0=150 +datum=WGS84"  # GeoTIFF keeps this one in a sidecar.
    return xr.Dataset(values, {"x": ("row", x), "y": ("row", y)}, {"crs": crs})


@pytest.mark.parametrize("name", ["fit.nc", "map.nc", "map.tif"])
def test_a_full_disk_is_named_and_leaves_the_earlier_file(name, zinc_fit, tmp_path):
    def write(seed):
        path = tmp_path / name
        zinc_fit.save(path) if name == "fit.nc" else sf.write_raster(noise(seed), path)

    write(1)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(OSError, match=f"{name}: File too large"), full_disk():
        write(2)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_ctrl_c_waits_for_a_step_that_must_not_be_left_half_done():
    steps = []

    def work():
        with uninterrupted():
            signal.raise_signal(signal.SIGINT)
            steps.append("finished")

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        work()
    signal.signal(signal.SIGINT, handler)
    assert steps == ["finished"]
