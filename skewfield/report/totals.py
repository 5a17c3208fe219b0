"""Each region's total over time."""

import pandas as pd
from matplotlib.figure import Figure

from skewfield.report.style import COLOURS, figure, literal
from skewfield.wording import plain_number


def totals_over_time(regions: pd.DataFrame) -> Figure:
    """Plot the largest regions' totals with their intervals, from `Fit.predict_regions`."""
    if regions.index.nlevels == 1:
        regions = pd.concat({"all": regions}, names=["region"])
    *names, time = regions.index.names
    by_region = [(key, rows.droplevel(names)) for key, rows in regions.groupby(level=names)]
    by_region.sort(key=lambda pair: -pair[1]["total"].sum())
    canvas, (ax,) = figure(size=(7.0, 3.8))
    for (key, rows), colour in zip(by_region, COLOURS, strict=False):
        ends = rows["total_lower"], rows["total_upper"]
        ax.fill_between(rows.index, *ends, color=colour, alpha=0.2, linewidth=0)
        ax.plot(rows["total"], "o-", color=colour, label=literal(" · ".join(map(str, key))))
    ax.set(xlabel=literal(time), ylabel="total, with its 95% interval", ylim=(0, None))
    ax.yaxis.set_major_formatter(lambda value, position: plain_number(value))
    if len(by_region) > len(COLOURS):
        ax.set_title(f"The {len(COLOURS)} largest of {len(by_region)} regions")
    if len(by_region) > 1:
        ax.legend(frameon=False, fontsize="small")
    return canvas
