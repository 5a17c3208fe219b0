"""The manual's examples run, and the notebooks' written-out models are the zoo's."""

import inspect
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import quietly
from pymc.model.transform.conditioning import remove_value_transforms

import skewfield as sf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MANUAL = runpy.run_path(str(ROOT / "scripts" / "run_manual.py"))
QUICK_PAGES = "api", "cokriging", "dependence", "prediction"


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # In az.psense.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=str(page.relative_to(ROOT)),
            marks=[] if page.stem in QUICK_PAGES else [pytest.mark.slow],
        )
        for page in MANUAL["PAGES"]
    ],
)
def test_examples_run_and_give_the_output_and_pictures_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with quietly():
        text, pictures = MANUAL["run"](page)
    assert "```text\n```" not in text + page.read_text()
    assert len(pictures) == text.count("figures/")


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in sf.__all__:
        assert getattr(sf, name).__doc__
        assert f"sf.{name}" in reference


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("paper_*.ipynb")), ids=lambda p: p.stem
)
def test_a_written_out_model_has_the_logp_of_its_zoo_entry(path, monkeypatch):
    monkeypatch.setenv("SKEWFIELD_SMALL", "1")
    names, rng = {}, np.random.default_rng(0)
    with quietly():
        for cell in json.loads(path.read_text())["cells"]:
            if "model" in cell["metadata"].get("tags", ()):
                exec("".join(cell["source"]), names)
    # Some notebooks whiten the field, and that change of variables has its own tests.
    models = [
        remove_value_transforms(model, [model["field"]] if "field" in model.named_vars else [])
        for model in (names["written_out"], names["model"].pymc)
    ]
    written, zoo = (model.compile_logp(mode="FAST_COMPILE") for model in models)
    sizes = {"beta": len(names["model"].terms), "field": len(names["data"])}
    for _ in range(3):
        point = {v.name: rng.normal(0, 0.5, sizes.get(v.name, ())) for v in models[1].value_vars}
        assert np.isfinite(zoo(point))
        assert written(point) == pytest.approx(zoo(point), rel=1e-8)


def public_functions():
    owners = (sf, sf.models, sf.plots, sf.studies, sf.datasets)
    found = [getattr(owner, name) for owner in owners for name in owner.__all__]
    found += [member for name, member in vars(sf.Fit).items() if not name.startswith("_")]
    return [each for each in found if inspect.isfunction(each)]


@pytest.mark.parametrize("function", public_functions(), ids=lambda f: f.__qualname__)
def test_a_public_function_says_what_it_returns_and_has_an_example(function):
    assert ">>>" in function.__doc__
    assert "Returns\n" in function.__doc__ or function.__annotations__["return"] is None


def test_the_table_of_what_works_with_what_is_the_codes():
    table = runpy.run_path(str(ROOT / "scripts" / "support_table.py"))["table"]()
    assert table in (ROOT / "docs" / "methods.md").read_text()
