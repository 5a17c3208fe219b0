"""What `SpatialField` adds to the wait for a PyMC regression, from import to draws."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from harness import report, run, timed

SCRIPT = """
import sys
import numpy as np, pymc as pm, skewfield as sf

meuse = sf.datasets.load("meuse")
design = np.column_stack([np.ones(len(meuse)), np.sqrt(meuse["dist"])])
with pm.Model():
    mu = design @ pm.Normal("beta", 0, 2000, shape=2)
    sigma, phi = pm.HalfNormal("sigma", 500), pm.LogNormal("phi", 6, 1)
    lam, nugget = pm.Normal("lam", 0, 3), pm.Beta("nugget", 1, 2)
    if sys.argv[1] == "spatial":
        sites = meuse[["x", "y"]]
        sf.SpatialField("y", sites, mu, sigma, phi, lam, nugget=nugget, observed=meuse["zinc"])
    else:
        pm.Normal("y", mu, sigma, observed=meuse["zinc"])
    pm.sample(random_seed=1, progressbar=False)
"""


def _seconds(kind: str, cache: str) -> float:
    caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    command = [sys.executable, "-c", SCRIPT, kind]
    return timed(subprocess.run, command, env=os.environ | caches, check=True, capture_output=True)[
        0
    ]


def waiting() -> None:
    """Run each in new processes: once with empty caches, and three times more."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        rounds = [[_seconds("spatial", ours), _seconds("plain", theirs)] for _ in range(4)]
    for name, (spatial, plain) in (("cold", rounds[0]), ("warm", np.median(rounds[1:], axis=0))):
        note = f"{spatial:.1f} s against {plain:.1f} s"
        report(
            f"time over a non-spatial regression's, {name}", spatial / plain, most=1.5, note=note
        )


if __name__ == "__main__":
    run(waiting)
