"""Groups, zeros and areas beside glmmTMB and Stan; large lattices of areas; a survey's index.

salamanders.csv, scotland.csv, scotland_edges.csv and pcod.csv are read from the folder in
SKEWFIELD_DATA. The reference values are glmmTMB 1.1.14's, and those of Morris's Stan case study.
"""

import numpy as np
import pandas as pd
from bench_biomass import COD, LEVELS, crps, deviance, gpboost_forecast
from harness import public_data, report, run, timed, unit_grid

import skewfield as sf

QUIET = {"seed": 1, "progress": False}
_SPECIES = ["GP", "PR", "DM", "EC-A", "EC-L", "DES-L", "DF"]
_GLMMTMB = [
    (
        "count ~ mined + (1|site)",
        {"family": "zero_inflated_poisson", "zero_formula": "~ mined"},
        -949.2348,
        [0.0879, 1.14192, 1.1393, -1.73607],
    ),
    (
        "count ~ spp + mined + (1|site)",
        {"family": "hurdle_negative_binomial", "zero_formula": "~ spp + mined"},
        -819.8076,
        [
            *(-0.33616, -0.51016, 0.23275, -0.21201, 0.6621, 0.7056, 0.07278, 1.0854),
            *(1.75562, 1.6785, -0.42694, 1.10453, -0.42694, -0.67161, -0.42694, -2.4038),
        ],
    ),
    ("count ~ cover + (cover|spp)", {"family": "poisson"}, -1260.8216, [0.02551, 0.28539]),
]
_STAN = pd.DataFrame({"mean": [-0.217, 0.365, 0.514, 0.878], "sd": [0.129, 0.134, 0.0885, 0.144]})


def salamanders() -> None:
    """Match glmmTMB's likelihoods and coefficients."""
    if (rows := public_data("salamanders.csv")) is None:
        return
    rows["mined"] = pd.Categorical(rows["mined"], ["yes", "no"])
    rows["spp"] = pd.Categorical(rows["spp"], _SPECIES)
    for formula, options, loglik, coefficients in _GLMMTMB:
        fit = sf.fit(sf.SpatialModel(formula, rows, field=None, **options), "laplace", **QUIET)
        report(f"{options['family']}, gap in loglik", abs(fit.loglik - loglik), most=0.01)
        gaps = fit.estimates.filter(like="beta[") - coefficients
        report("the largest gap in a coefficient", gaps.abs().max(), most=0.005)


def scotland() -> None:
    """Match Stan's BYM2 posterior of lip cancer, under its priors."""
    rows = public_data("scotland.csv")
    if rows is None or (pairs := public_data("scotland_edges.csv")) is None:
        return
    priors = {
        "beta": sf.Prior("Normal", mu=0, sigma=5),
        "sd[areal(id)]": sf.Prior("HalfNormal", sigma=5),
        "share[areal(id)]": sf.Prior("Beta", alpha=0.5, beta=0.5),
    }
    options = {"field": None, "family": "poisson", "exposure": "expected", "priors": priors}
    model = sf.SpatialModel("observed ~ I(aff / 10) + areal(id)", rows, adjacency=pairs, **options)
    for method in ("inla", "nuts"):
        seconds, fit = timed(sf.fit, model, method, **QUIET)
        gaps = (fit.summary()[["mean", "sd"]].to_numpy() - _STAN).div(_STAN["sd"], axis=0).abs()
        note = f"{seconds:.0f} s; converged: {fit.converged}"
        report(f"{method}, the largest gap in Stan's sds", gaps.max(axis=None), most=0.2, note=note)


def _lattice_of_areas(side: int) -> sf.SpatialModel:
    rng = np.random.default_rng(side)
    areas = unit_grid(side).assign(area=np.arange(side * side))
    risk = 0.4 * np.sin(areas["x"] / 6) * np.cos(areas["y"] / 9) + rng.normal(0, 0.2, len(areas))
    areas["cases"] = rng.poisson(10 * np.exp(0.2 * areas["c"] + risk))
    labels = areas["area"].to_numpy().reshape(side, side)
    first = np.append(labels[:-1], labels[:, :-1])
    second = np.append(labels[1:], labels[:, 1:])
    options = {"field": None, "family": "poisson", "adjacency": np.column_stack([first, second])}
    return sf.SpatialModel("cases ~ c + areal(area)", areas, **options)


def many_areas() -> None:
    """Fit BYM2 by inla on square lattices, from the table of pairs."""

    def job(side: int) -> sf.Fit:
        return sf.fit(_lattice_of_areas(side), "inla", **QUIET)

    job(50)  # Compiles.
    seconds, fit = timed(job, 100)
    report("10,000 areas, seconds", seconds, most=120, note=f"converged: {fit.converged}")
    more, fit = timed(job, 316)
    note = f"{more:.0f} s; converged: {fit.converged}"
    report("ten times the areas, time over that", more / seconds, most=30, note=note)


def cod() -> None:
    """Score a spatial hurdle, Tweedie and GPBoost's Tweedie on every third haul."""
    if (hauls := public_data("pcod.csv")) is None:
        return
    is_held_out = np.arange(len(hauls)) % 3 == 0
    train = hauls[~is_held_out]
    test = hauls[is_held_out]
    forecasts = {"GPBoost": gpboost_forecast(train, test)}
    for family in ("tweedie", "hurdle_gamma"):
        options = COD | {"kernel": "exponential", "family": family}
        model = sf.SpatialModel("density ~ poly(log(depth), 2)", train, **options)
        seconds, fit = timed(sf.fit, model, "laplace", **QUIET)
        mapped = fit.predict(test, quantiles=LEVELS, progress=False)
        forecasts[family] = seconds, mapped["mean"].to_numpy(), mapped["quantiles"].to_numpy()
    y = test["density"].to_numpy()
    for name, (seconds, means, quantiles) in forecasts.items():
        scores = f"deviance {deviance(y, means):.2f}, CRPS {crps(y, quantiles):.2f}"
        print(f"       {name}: {scores}, fitted in {seconds:.1f} s", flush=True)


def index() -> None:
    """Estimate a known total from 150 hauls among 900 cells, in 100 surveys of each kind."""
    cells = unit_grid(30)
    truth = {"beta": 2, "sigma": 1.3, "phi": 4, "dispersion": 5, "p": 1.5}
    options = {"family": "tweedie", "field": "gaussian"}
    for source, kernel in (("our model", sf.Matern(1)), ("a smoother field", "matern52")):
        rows = []
        for seed in range(100):
            sea = sf.simulate("kg ~ 1", truth, cells, seed=seed, kernel=kernel, **options)
            total = np.exp(truth["beta"] + sea["latent_field"]).sum()
            hauls = sea.sample(150, random_state=seed)
            model = sf.SpatialModel("kg ~ 1", hauls, kernel=sf.Matern(1), **options)
            fit = sf.fit(model, "inla", **QUIET)
            region = fit.predict_regions(cells, area=1.0, count=400, **QUIET).iloc[0]
            rows.append(region[["total", "total_lower", "total_upper"]].to_numpy(float) / total)
        estimate, lower, upper = np.transpose(rows)
        note = f"± {estimate.std() / 10:.3f}"
        report(f"from {source}, the index over the truth", estimate.mean(), 0.9, 1.1, note)
        report("coverage of its 95% interval", np.mean((lower < 1) & (upper > 1)), 0.9)


if __name__ == "__main__":
    run(salamanders, scotland, many_areas, cod, index)
