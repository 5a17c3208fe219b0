"""A study's replicates, summarised with their Monte Carlo errors."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import stats

from skewfield.numerics.jit import Array
from skewfield.studies.study import RANK_DRAWS, Study

BAND_LEVELS = np.arange(1, 20) / 20


@dataclass(frozen=True, repr=False)
class StudyResult:
    """What a study found.

    Attributes
    ----------
    study, seed
        What was run.
    rows : DataFrame
        One row for each replicate, arm and quantity, and one for each fit that failed.
    """

    study: Study
    seed: int
    rows: pd.DataFrame

    @cached_property
    def table(self) -> pd.DataFrame:
        """Statistics by arm and quantity, each with its Monte Carlo standard error (``_se``).

        Unconverged fits are counted and included. Failed ones are counted. Coverage and length
        are over the replicates that have an interval, and ``no_interval`` counts the others.
        """
        failed = self.failures.groupby("arm").size()
        found = {
            key: _summarise(rows)
            | {"failed": failed.get(key[0], 0)}
            | {f"paper_{name}": value for name, value in self.study.published.get(key, {}).items()}
            for key, rows in self.rows.groupby(["arm", "quantity"], sort=False)
        }
        for arm in failed.index.difference([arm for arm, _ in found]):
            found[arm, ""] = {"replicates": 0, "failed": failed[arm]}
        return pd.DataFrame.from_dict(found, orient="index").rename_axis(["arm", "quantity"])

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that raised an error, with its message."""
        return self.rows.dropna(subset="error")[["replicate", "arm", "error"]]

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Whether ranks are uniform, which they must be if the truth was drawn from the prior.

        ``uniform`` says whether a quantity's rank ECDF stays within bands that hold 95% of the
        time for all the arm's quantities at once.
        """
        found = {}
        for arm, rows in self.rows.dropna(subset="rank").groupby("arm", sort=False):
            for quantity, own in rows.groupby("quantity", sort=False):
                lower, upper = rank_bands(len(own), rows["quantity"].nunique())
                counts = rank_counts(own["rank"].to_numpy())
                found[arm, quantity] = {
                    "uniform": bool(((lower <= counts) & (counts <= upper)).all()),
                    "largest_gap": np.abs(counts / len(own) - BAND_LEVELS).max(),
                }
        return pd.DataFrame.from_dict(found, orient="index")

    def __repr__(self) -> str:
        table = self.table
        shown = table[[name for name in table if not name.endswith("_se")]].astype(object)
        for name in shown:
            errors = table.get(f"{name}_se", pd.Series(np.nan, table.index))
            shown[name] = [_with_error(*pair) for pair in zip(table[name], errors, strict=True)]
        text = shown.loc[:, (shown != "").any()].to_string()
        reasons = self.failures.groupby(["arm", "error"]).size().items()
        return "\n".join(
            [text, *(f"{count} failed in {arm}: {error}" for (arm, error), count in reasons)]
        )


def _with_error(value: float, error: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.4g}" + ("" if math.isnan(error) else f" ({error:.2g})")


def _summarise(rows: pd.DataFrame) -> dict[str, float]:
    error = rows["estimate"] - rows["truth"]
    bounded = rows.dropna(subset=["lower", "upper"])
    samples = {
        "mean": rows["estimate"],
        "bias": error,
        "rmse": error**2,
        "coverage": bounded["truth"].between(bounded["lower"], bounded["upper"]).astype(float),
        "length": (bounded["upper"] - bounded["lower"]).replace(np.inf, np.nan),
        "r_hat": rows["r_hat"],
        "ess": rows["ess"],
        "seconds": rows["seconds"],
    }
    found = {"truth": rows["truth"].iloc[0] if rows["truth"].nunique() == 1 else math.nan}
    for name, sample in samples.items():
        found[name], found[f"{name}_se"] = sample.mean(), sample.sem()
    found["rmse"] = math.sqrt(found["rmse"])
    found["rmse_se"] /= 2 * found["rmse"] or math.nan
    if np.isinf(bounded[["lower", "upper"]]).any(axis=None):
        found["length"] = math.inf
        found["length_se"] = math.nan
    counts = {"replicates": len(rows), "unconverged": int((~rows["converged"].astype(bool)).sum())}
    counts["no_interval"] = int(rows["truth"].notna().sum()) - len(bounded)
    return found | {"median": rows["estimate"].median()} | counts


def rank_counts(ranks: Array) -> Array:
    """Count the ranks that lie below each of `BAND_LEVELS`."""
    return (ranks[..., None] < np.rint(BAND_LEVELS * (RANK_DRAWS + 1))).sum(axis=-2)


@cache
def rank_bands(replicates: int, quantities: int) -> tuple[Array, Array]:
    """Return simultaneous bands for `rank_counts`, by simulation (Säilynoja et al., 2022)."""
    bins = np.random.default_rng(0).multinomial(replicates, np.full(20, 1 / 20), size=20_000)
    counts = bins.cumsum(axis=1)[:, :-1]
    law = stats.binom(replicates, BAND_LEVELS)
    smallest_tail = np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=1)
    tail = np.quantile(smallest_tail, 0.05 / quantities)
    return law.ppf(tail), law.isf(tail)
