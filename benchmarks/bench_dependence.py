"""Direction, smoothness, time and groups: beside GPBoost, on held-out rows, and on real surveys.

The surveys are read from the folder in SKEWFIELD_DATA: gambia.csv, from R's geoR (Diggle and
others, 2002), and de_pm10_2005.csv.gz, from R's gstat (Gräler, Pebesma and Heuvelink, 2016).
"""

from functools import partial
from typing import Any

import numpy as np
from harness import medians, public_data, report, run, scattered, timed

import skewfield as sf

TRUTH = {"beta": [1, 0.5], "sigma": 1, "phi": 4, "nugget": 0.1}
OPTIONS: dict[str, Any] = {"field": "gaussian", "anisotropic": True}


def _gpboost(data: Any, kernel: str, columns: list[str], **options: Any) -> Any:
    import gpboost

    return gpboost.GPModel(gp_coords=data[columns].to_numpy(float), cov_function=kernel, **options)


def likelihoods() -> None:
    """Evaluate the models that GPBoost has too. Its anisotropy is along the axes."""
    data = scattered(200).assign(
        lab=np.arange(200) % 7, z=np.random.default_rng(0).normal(size=200)
    )
    cases = {
        "anisotropy": (
            "z ~ 0",
            {"anisotropic": True},
            {"angle": 90, "ratio": 0.3},
            "matern_ard",
            {"cov_fct_shape": 0.5},
            [0.9, 4, 1.2],
        ),
        "smoothness": (
            "z ~ 0",
            {"kernel": sf.Matern()},
            {"nu": 0.8},
            "matern_estimate_shape",
            {},
            [0.9, 4, 0.8],
        ),
        "groups": (
            "z ~ 0 + (1|lab)",
            {},
            {"sd[lab]": 0.5},
            "exponential",
            {"group_data": data["lab"].to_numpy()},
            [0.25, 0.9, 4],
        ),
    }
    for name, (formula, options, fixed, kernel, theirs, values) in cases.items():
        priors = {"sigma": 1, "phi": 4, "nugget": 0.1} | fixed
        ours = sf.fit(
            sf.SpatialModel(formula, data, field="gaussian", priors=priors, **options), "ml"
        ).loglik
        other = -_gpboost(data, kernel, ["x", "y"], **theirs).neg_log_likelihood(
            np.array([0.1, *values]), data["z"].to_numpy()
        )
        report(f"{name}, gap from GPBoost's log likelihood", abs(ours - other), most=1e-4)


def speed() -> None:
    """Time anisotropic fits: by ml at 400 sites, with standard errors, and by NUTS on meuse."""
    data = sf.simulate(
        "z ~ c", TRUTH | {"angle": 90, "ratio": 0.3}, scattered(400), seed=1, **OPTIONS
    )

    def theirs() -> None:
        model = _gpboost(data, "matern_ard", ["x", "y"], cov_fct_shape=0.5)
        model.fit(data["z"].to_numpy(), np.column_stack([np.ones(400), data["c"]]))
        model.get_cov_pars(std_err=True)

    found = medians(
        {"ours": lambda: sf.fit(sf.SpatialModel("z ~ c", data, **OPTIONS), "ml"), "theirs": theirs},
        3,
    )
    report(
        "anisotropic ml over GPBoost's", found["ours"] / found["theirs"], most=1, note=str(found)
    )
    meuse = sf.datasets.load("meuse")
    models = {
        str(k): sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, anisotropic=k)
        for k in (False, True)
    }
    found = medians(
        {k: partial(sf.fit, model, seed=1, progress=False) for k, model in models.items()}, 1
    )
    report(
        "anisotropic NUTS over isotropic", found["True"] / found["False"], most=10, note=str(found)
    )


def held_out() -> None:
    """Fit 150 rows by ml with and without anisotropy, and score 100 more, on 40 surveys."""
    for ratio, least in ((1, -2), (0.3, 0)):
        gains = []
        for seed in range(40):
            data = sf.simulate(
                "z ~ c",
                TRUTH | {"angle": 30, "ratio": ratio},
                scattered(250, seed),
                seed=seed,
                **OPTIONS,
            )
            models = (
                sf.SpatialModel("z ~ c", data[:150], field="gaussian", anisotropic=k)
                for k in (False, True)
            )
            gains.append(
                np.diff(
                    [sf.fit(m, "ml", profile=False).log_density(data[150:]).sum() for m in models]
                )
            )
        note = f"± {np.std(gains) / len(gains) ** 0.5:.2f}"
        report(
            f"nats gained in 100 rows at a true ratio of {ratio}", np.mean(gains), least, note=note
        )


def gambia() -> None:
    """Fit children's malaria, with a village intercept beside the field."""
    if (data := public_data("gambia.csv")) is not None:
        formula = "pos ~ scale(age) + netuse + treated + scale(green) + phc + (1|village)"
        fit = sf.fit(sf.SpatialModel(formula, data, family="binomial"), seed=1, progress=False)
        report("Gambia, converged", fit.converged, 1, note=f"{fit.info['seconds']:.0f} s\n{fit}")


def pm10() -> None:
    """Fit a year of daily PM10, and predict each tenth of the stations from the others."""
    if (data := public_data("de_pm10_2005.csv.gz")) is None:
        return
    formula = "log(PM10 + 5) ~ altitude + (1|station)"
    model = sf.SpatialModel(formula, data, field="gaussian", time="day", neighbours=30)
    seconds, fit = timed(sf.fit, model, "ml", seed=1, profile=False, progress=False)
    report("PM10, minutes to fit", seconds / 60, most=5, note=f"\n{fit}")
    # The covariance stays as the whole fit has it, as in gstat's figure.
    fixed = {k: v for k, v in fit.estimates.items() if not k.startswith("beta")}
    model = sf.SpatialModel(
        formula, data, field="gaussian", time="day", neighbours=30, priors=fixed
    )
    folds = data["station"].factorize()[0] % 10
    scores = sf.cross_validate(model, "ml", folds=folds, scale="original", seed=1, progress=False)
    report(
        "PM10, RMSE at held-out stations",
        scores.rmse,
        most=6.05,
        note=f"coverage {scores.coverage:.3f}",
    )


if __name__ == "__main__":
    run(likelihoods, speed, held_out, gambia, pm10)
