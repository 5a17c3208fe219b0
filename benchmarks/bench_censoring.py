"""NUTS on meuse with its lowest 40% censored, against the same model on every value."""

from harness import report, run

import skewfield as sf


def speed() -> None:
    """Compare the worst parameter's ESS per second, with the defaults and the tables."""
    meuse, rates = sf.datasets.load("meuse"), []
    limit = meuse["zinc"].quantile(0.4)
    censored = meuse.assign(zinc=meuse["zinc"].clip(limit), low=meuse["zinc"] < limit)
    for data in (meuse.assign(low=False), censored):
        model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", data, censored="low")
        sf.fit(model, draws=4, tune=5, progress=False)
        fit = sf.fit(model, seed=1, progress=False)
        rates.append(fit.summary()["ess_bulk"].min() / fit.info["seconds"])
    note = f"{rates[1]:.0f} against {rates[0]:.0f}; converged: {fit.converged}"
    report("ESS per second, censored over whole", rates[1] / rates[0], 0.1, note=note)


if __name__ == "__main__":
    run(speed)
