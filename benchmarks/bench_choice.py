"""What the transform, the NIG field and `choose` cost on meuse, and how they do on other surveys.

The part `surveys` needs SKEWFIELD_DATA to name a folder with swiss_rain.csv (from R's geoR) and
sic2004.csv (from R's gstat), each with x, y and a column test that marks the held-out rows.
"""

from functools import partial

from harness import medians, public_data, report, run

import skewfield as sf

QUIET = {"seed": 1, "progress": False}


def speed() -> None:
    """Time each against the FCSN fit."""
    zinc = "zinc ~ sqrt(dist)", sf.datasets.load("meuse")
    richest = sf.SpatialModel(*zinc, field="nig", transform="boxcox")
    calls = {
        "fcsn": partial(sf.fit, sf.SpatialModel(*zinc), **QUIET),
        "nig": partial(sf.fit, richest, **QUIET),
        "choose": partial(sf.choose, *zinc, **QUIET),
        "map": partial(sf.fit(richest, **QUIET).predict, sf.datasets.load("meuse_grid")),
    }
    seconds = medians(calls, 3)
    for name, over, most in (("nig", "fcsn", 3), ("choose", "fcsn", 10), ("map", "nig", 2)):
        note = f"{seconds[name]:.1f} s against {seconds[over]:.1f} s"
        report(f"{name}, time over {over}'s", seconds[name] / seconds[over], most=most, note=note)


def surveys() -> None:
    """Match direct maximum likelihood, and score held-out rows against the best of six models."""
    rain = public_data("swiss_rain.csv")
    doses = public_data("sic2004.csv")
    if rain is None or doses is None:
        return
    for nu, loglik in ((0.5, -2464.246), (1.0, -2462.413), (2.0, -2464.16)):
        options = {"field": "gaussian", "transform": "boxcox", "kernel": sf.Matern(nu)}
        found = sf.fit(sf.SpatialModel("rain ~ 1", rain, **options), "ml", **QUIET)
        note = str(found.estimates[["power", "phi", "nugget"]].round(4).to_dict())
        report(
            f"log-likelihood's error, nu={nu}", abs(found.loglik - loglik), most=0.005, note=note
        )
    for name, data, best in (
        ("joker", doses, -3185.4),
        ("dayx", doses, -3105.1),
        ("rain", rain, -1958.3),
    ):
        choice = sf.choose(f"{name} ~ 1", data[data.test == 0], **QUIET)
        score = choice.log_density(data[data.test == 1]).sum()
        report(f"{name}, nats behind", best - score, most=25, note=f"{choice.name}: {score:.1f}")


if __name__ == "__main__":
    run(speed, surveys)
