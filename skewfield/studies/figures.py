"""A study's figures."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from skewfield.report.style import COLOURS, figure, literal
from skewfield.results.fit import Fit
from skewfield.studies.results import BAND_LEVELS, StudyResult, rank_bands, rank_counts
from skewfield.studies.study import analyse


def figures(result: StudyResult) -> dict[str, Figure]:
    """Return every figure that suits a study, by name."""
    rows = result.rows.dropna(subset="estimate")
    found = {}
    if len(rows) and is_calibration(result):
        found["ranks"] = _ranks(result)
    elif len(rows):
        found["estimates"] = _boxes(rows, "estimate")
        lengths = rows.assign(length=rows["upper"] - rows["lower"])
        if len(lengths := lengths[np.isfinite(lengths["length"])]):
            found["interval_lengths"] = _boxes(lengths, "length")
    if result.study.figures:
        data, _, outcomes = analyse(result.study, result.seed, 0)
        fits = {arm: fit for arm, (fit, _) in outcomes.items() if isinstance(fit, Fit)}
        found |= result.study.figures(fits, data) if fits else {}
    return found


def is_calibration(result: StudyResult) -> bool:
    """Say whether the truth changes from replicate to replicate, and has ranks."""
    return bool(
        (result.rows.dropna(subset="rank").groupby("quantity")["truth"].nunique() > 1).any()
    )


def _boxes(rows: pd.DataFrame, column: str) -> Figure:
    groups = rows.groupby("quantity", sort=False)
    columns = min(len(groups), 3)
    canvas, axes = figure(
        -(-len(groups) // columns), columns, (4.0, 1.0 + 0.4 * rows["arm"].nunique())
    )
    for ax, (quantity, own) in zip(axes, groups, strict=False):
        arms = {
            literal(arm): values.to_numpy()
            for arm, values in own.groupby("arm", sort=False)[column]
        }
        ax.boxplot(
            list(arms.values()),
            tick_labels=list(arms),
            orientation="horizontal",
            showfliers=False,
            widths=0.6,
        )
        if column == "estimate" and own["truth"].notna().all():
            ax.axvline(own["truth"].iloc[0], color=COLOURS[0], linestyle="--")
        ax.set_xlabel(literal(quantity if column == "estimate" else f"{quantity}: interval length"))
        ax.invert_yaxis()
    for ax in axes[len(groups) :]:
        ax.set_visible(False)
    truth = " A dashed line marks the truth." if column == "estimate" else ""
    canvas.supxlabel(f"Outliers are not drawn.{truth}", fontsize="small")
    return canvas


def _ranks(result: StudyResult) -> Figure:
    groups = result.rows.dropna(subset="rank").groupby("arm", sort=False)
    canvas, axes = figure(1, len(groups), (5.0, 3.4))
    for ax, (arm, rows) in zip(axes, groups, strict=True):
        count = rows["replicate"].nunique()
        lower, upper = rank_bands(count, rows["quantity"].nunique())
        ax.fill_between(
            BAND_LEVELS, lower / count - BAND_LEVELS, upper / count - BAND_LEVELS, color="0.88"
        )
        ax.set_prop_cycle(color=COLOURS)
        for quantity, own in rows.groupby("quantity", sort=False):
            ax.plot(
                BAND_LEVELS,
                rank_counts(own["rank"].to_numpy()) / len(own) - BAND_LEVELS,
                label=literal(quantity),
            )
        ax.set(
            title=literal(arm), xlabel="rank of the truth, as a share", ylabel="ECDF less uniform"
        )
        ax.legend(frameon=False, fontsize="small", ncols=2)
    return canvas
