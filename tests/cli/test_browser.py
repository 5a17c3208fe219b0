"""The report's interactive map, driven in Chromium."""

import re
import shlex
import shutil

import numpy as np
import pytest
from helpers import quietly, scattered

import skewfield as sf
from skewfield.cli import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
]
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
PIXEL = """([x, y]) => {
    const map = document.getElementById("explorer-map");
    map.scrollIntoView();
    const {xaxis, yaxis} = map._fullLayout, box = map.getBoundingClientRect();
    return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
}"""


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Run a command, and open its report; afterwards, require that the page asked for nothing."""
    from playwright.sync_api import sync_playwright

    monkeypatch.chdir(tmp_path)
    problems = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=FLAGS.split()
        )
        page = browser.new_page(viewport={"width": 1100, "height": 900})
        page.on("pageerror", problems.append)
        page.on("request", lambda k: k.url.startswith(("file:", "data:")) or problems.append(k.url))

        def run(line):
            assert main([*shlex.split(line), "--out", "out", "--quiet", "--seed", "1"]) == 0
            page.goto((tmp_path / "out/report.html").as_uri())
            page.wait_for_selector("#explorer-area:not(:empty)")
            return page

        yield run
        browser.close()
    assert not problems


def numbers(text):
    return [float(k.replace(",", "")) for k in re.findall(r"-?\d[\d,]*(?:\.\d+)?", text)]


def clicked(page, cell):
    x, y = page.evaluate(PIXEL, [float(cell["x"]), float(cell["y"])])
    page.mouse.move(x - 1, y - 1)
    page.wait_for_timeout(200)
    page.mouse.click(x, y)
    page.wait_for_selector("#explorer-law svg")
    return numbers(page.inner_text("#explorer-cell").replace("95%", ""))


def area_at(page, threshold):
    page.fill("#explorer-threshold", str(threshold))
    page.wait_for_selector(f"#explorer-area:has-text('above {threshold}.')")
    return numbers(page.inner_text("#explorer-area"))[0] / 100


def test_a_clicked_cell_and_a_moved_threshold_match_predict(opened, grid):
    page = opened(
        'fit meuse "zinc ~ sqrt(dist)" --transform two_power --method ml --predict meuse_grid '
        "--threshold 500"
    )
    assert "of the mapped area has zinc above 500" in page.inner_text(".answer")
    expected = sf.load("out/fit.nc").predict(grid, threshold=300)
    assert area_at(page, 300) == pytest.approx(expected["exceedance"].mean().item(), abs=0.003)
    cell = expected.isel(row=1500)
    *found, chance = clicked(page, cell)
    names = "x", "y", "mean", "median", "sd", "lower", "upper"
    np.testing.assert_allclose(found, [cell[name] for name in names], rtol=1e-3)
    assert chance / 100 == pytest.approx(cell["exceedance"].item(), abs=0.01)
    page.set_viewport_size({"width": 375, "height": 800})
    page.wait_for_timeout(600)
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_times_can_be_switched_and_text_stays_text(opened):
    name = "</script><b>n"
    truth = {"beta": [2], "sigma": 1, "phi": 3, "phi_time": 1}
    options = {"family": "poisson", "field": "gaussian", "time": "t"}
    rows = scattered(90).assign(t=np.arange(90) % 2)
    data = sf.simulate("n ~ 1", truth, rows, seed=1, **options)
    data.rename(columns={"n": name}).to_csv("counts.csv", index=False)
    page = opened(
        f'fit counts.csv "`{name}` ~ 1" --family poisson --field gaussian --time t --times 0 1 '
        "--method laplace --spacing 1"
    )
    assert name in page.inner_text("h1")
    page.select_option("#explorer-time", "1")
    with quietly():
        fit = sf.load("out/fit.nc")
        expected = fit.predict(
            sf.make_grid(fit.model, spacing=1, times=[1]), target="rate", threshold=9
        )
    assert area_at(page, 9) == pytest.approx(expected["exceedance"].mean().item(), abs=0.003)


def test_responses_can_be_switched(opened, grid):
    page = opened('fit meuse "log(zinc) ~ 1" "log(lead) ~ 1" --method ml --predict meuse_grid')
    page.select_option("#explorer-response", "lead")
    expected = sf.load("out/fit.nc").predict(grid, threshold={"lead": 150}).sel(response="lead")
    assert area_at(page, 150) == pytest.approx(expected["exceedance"].mean().item(), abs=0.003)
