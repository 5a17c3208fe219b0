"""Default NUTS on counts, over every field. Name sizes or kinds to run only those: `300 binary`."""

import sys

from harness import report, run, scattered

import skewfield as sf

KINDS = {"binary": ("binomial", 0), "poisson": ("poisson", 1)}
SKEW_FIELDS = ("fcsn", "stationary_csn", "csn", "nig")


def _compare(sites: int, kind: str) -> None:
    family, level = KINDS[kind]
    truth = {"beta": [level, 0.5], "sigma": 1, "phi": 2, "lam": 2.5}
    data, rates = sf.simulate("n ~ c", truth, scattered(sites), family=family, seed=1), {}
    for field in ("gaussian", *SKEW_FIELDS):
        small = sf.SpatialModel("n ~ c", data[:60], family=family, field=field)
        sf.fit(small, draws=4, tune=5, progress=False)  # Loads the code, large tables' too.
        model = sf.SpatialModel("n ~ c", data, family=family, field=field)
        fit = sf.fit(model, seed=1, progress=False)
        ess, seconds, name = (
            fit.summary()["ess_bulk"].min(),
            fit.info["seconds"],
            f"{sites} {kind} {field}",
        )
        rates[field] = ess / seconds
        note = f"ESS {ess:.0f} in {seconds:.0f} s, {fit.info['runs']} runs {fit.check().failures}"
        report(f"{name}, converged", fit.converged, 1, note=note)
        if field != "gaussian":
            report(
                f"{name}, ESS per second over the Gaussian's",
                rates[field] / rates["gaussian"],
                0.25,
            )


def fields() -> None:
    """Compare the worst parameter's ESS per second, with tables and any longer runs included."""
    for sites in [int(word) for word in ASKED if word.isdigit()] or (100, 300, 700):
        for kind in [word for word in ASKED if word in KINDS] or KINDS:
            _compare(sites, kind)


if __name__ == "__main__":
    ASKED, sys.argv[1:] = sys.argv[1:], []
    run(fields)
