import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import scattered

import skewfield as sf
from skewfield.models.spatial_model import specification_of


def edited(frame, column, row, value):
    frame = frame.astype({column: object if isinstance(value, str) else float})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("zinc ~ cadmum", None, {}, "no column 'cadmum'. Did you mean 'cadmium'"),
        ("zinc ~ 1", None, {"coords": ("x", "north")}, "no column 'north'"),
        ("zinc ~ om", None, {}, "'om' is missing or infinite in rows 41, 42"),
        ("zinc ~ landuse", None, {}, "'landuse' is missing in row 19"),
        ("zinc ~ 1", ("zinc", 7, np.inf), {}, "'zinc' .* row 7"),
        ("zinc ~ 1", ("x", 9, np.nan), {}, "'x' .* row 9"),
        ("zinc ~ lead", ("lead", 5, "<0.2"), {}, "'lead' is not a number in row 5: '<0.2'"),
        ("log(zinc) ~ 1", ("zinc", 3, -1), {}, r"log\(zinc\) is not finite in row 3"),
        ("zinc ~ 1", ("zinc", slice(None), 4), {}, "'zinc' is constant"),
        ("zinc ~ I(2 * zinc)", None, {}, "reproduce 'zinc' exactly"),
        ("zinc ~ dist + lead + I(lead / 7)", None, {}, r"collinear: lead, I\(lead / 7\)\."),
        ("zinc ~ 1", None, {"coords": "soil", "nugget": False}, "repeated in rows 0, 1"),
        ("zinc ~ 1", None, {"priors": {"gamma": 0.5}}, "no parameter 'gamma'"),
        ("zinc ~ 1", None, {"priors": {"phi": -1}}, "phi must lie between 0"),
        ("zinc ~ 1", None, {"priors": {"sigma": sf.Prior("Normal")}}, "reaches outside"),
        ("zinc ~ 1", None, {"priors": {"beta": [1, 2]}}, "beta takes"),
        ("zinc ~ 1", None, {"nugget": False, "priors": {"nugget": 0.1}}, "contradicts"),
        ("zinc ~ 1", None, {"exposure": "lead"}, "exposure goes with the poisson"),
        ("zinc ~ 1", None, {"lonlat": True}, "not a longitude and a latitude"),
        ("zinc ~ 1", ("zinc", 2, -1), {"family": "poisson"}, "negative: see row 2"),
        ("zinc ~ 1", ("zinc", 2, 0.5), {"family": "poisson"}, "whole numbers.* row 2"),
        (
            "zinc ~ 1",
            ("lead", 4, 0),
            {"family": "poisson", "exposure": "lead"},
            "positive: see row 4",
        ),
        ("lime ~ 1", ("lime", 6, 3), {"family": "binomial"}, "exceed trials.* row 6"),
        ("lime ~ 1", ("lime", slice(None), 0), {"family": "poisson"}, "Every count .* is zero"),
        ("zinc", None, {}, "A formula reads like"),
        ("zinc + lead ~ 1", None, {}, "one response"),
        ("zinc ~ (lead", None, {}, "Cannot read the formula"),
    ],
)
def test_bad_input_is_named(meuse, formula, change, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.SpatialModel(formula, edited(meuse, *change) if change else meuse, **options)


@pytest.mark.parametrize(
    "term",
    [
        "I(__import__('os').getpid())",
        "I(lead.values)",
        "np.load('a')",
        "{[v for v in lead]}",
        "I(lead + 9**9**9)",
        "I('a' * 99)",
        "log(lead, out=lead)",
        "C(soil, print('a'))",
        "I(lead == '`' + print(1) + '`')",
        "poly(lead, 10000)",
        "(x + y + lead + dist + elev + copper) ** 12",
    ],
)
def test_formulas_cannot_run_code_or_run_away(meuse, term):
    with pytest.raises(sf.InputError, match=r"not allowed|over|Cannot read"):
        sf.SpatialModel(f"zinc ~ {term}", meuse)


def test_usual_terms_are_allowed(meuse):
    formula = "np.log(zinc) ~ `dist m` * lime + C(soil, Treatment(2)) + I(elev > 8) + I(lead**2)"
    model = sf.SpatialModel(formula, meuse.rename(columns={"dist_m": "dist m"}))
    assert len(model.terms) == 8
    assert model.terms[3].endswith("[T.1]")


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("Normal", {"sd": 1}),
        ("Normal", {"sigma": -1}),
        ("Gamma", {"alpha": 1, "beta": 0}),
        ("Nope", {}),
    ],
)
def test_bad_priors_are_refused(name, parameters):
    with pytest.raises(sf.InputError, match=name):
        sf.Prior(name, **parameters)


def test_priors_are_printed_and_overridden_term_by_term(meuse):
    priors = {"beta": sf.Prior("Normal", mu=[1, 2], sigma=3), "beta[lead]": 2.5, "phi": 120}
    text = repr(sf.SpatialModel("zinc ~ lead", meuse, priors=priors))
    for line in ("Intercept] ~ Normal(mu=1, sigma=3)", "lead] = 2.5 (fixed)", "sigma ~ HalfNormal"):
        assert line in text


def test_the_model_keeps_its_own_copy_and_pickles(meuse):
    model = sf.SpatialModel("zinc ~ scale(lead) + C(soil)", meuse)
    meuse["zinc"] = 0
    twin = pickle.loads(pickle.dumps(model))
    assert twin.data["zinc"].iloc[0] == 1022
    np.testing.assert_array_equal(
        specification_of(twin).reader.design_at(meuse[:3]), specification_of(model).data.design[:3]
    )


def test_too_many_sites_are_refused_at_once():
    model = sf.SpatialModel("c ~ 1", scattered(20_000), field="csn")
    with pytest.raises(sf.InputError, match=r"20,000 sites .* limit of 1,000.*subsample"):
        sf.fit(model)
    assert "pair_distances" not in vars(specification_of(model).data.sites)


def test_the_zoo_keeps_to_its_papers(meuse):
    model = sf.models.fcsn_regression("zinc ~ lead", meuse)
    families = {label: prior.name for label, prior in model.priors.items()}
    assert list(families.values()) == ["Normal", "Normal", "InverseGamma", "Gamma", "Normal"]
    assert "2025" in model.citation
    with pytest.raises(sf.InputError, match="field='fcsn'"):
        sf.models.fcsn_regression("zinc ~ lead", meuse, field="csn")


def test_degrees_get_a_hint_and_lonlat_takes_it():
    sids = sf.datasets.load("sids")
    with pytest.warns(sf.SkewfieldWarning, match="look like degrees"):
        sf.SpatialModel("deaths74 ~ 1", sids, ("lon", "lat"))
    spherical = specification_of(
        sf.SpatialModel("deaths74 ~ 1", sids, ("lon", "lat"), lonlat=True)
    ).data.sites
    assert spherical.extent == pytest.approx(
        specification_of(sf.SpatialModel("deaths74 ~ 1", sids)).data.sites.extent, rel=0.05
    )


def test_rows_at_one_site_share_a_latent_value():
    rows = pd.concat([scattered(5)] * 3, ignore_index=True)
    data = sf.simulate(
        "n ~ c", {"beta": [2, 1], "sigma": 1, "phi": 2, "lam": 1}, rows, family="poisson", seed=1
    )
    assert data.groupby("x")["latent_field"].nunique().eq(1).all()
    assert len(specification_of(sf.SpatialModel("n ~ c", data, family="poisson")).data.sites) == 5
