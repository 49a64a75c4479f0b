"""Manhattan and QQ plots."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from cspcr_ppl.runtime.errors import InputError

_SHADES = ("#1f4e79", "#7fa8cf")
_DOUBTFUL_COLOUR = "#d55e00"
_MOST_LABELS = 3
_RASTER_FROM = 5000  # More points than this would make a vector file huge.


def plot_scan(table: pd.DataFrame, inflation: float) -> Figure:
    tested = table[table["P"].notna()]
    if tested.empty:
        raise InputError("No variant was tested, so there is nothing to plot.")
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2.6, 1))
    _manhattan(left, tested)
    _qq(right, tested["LOG10P"].to_numpy(), inflation)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylim(bottom=0)
    return figure


def _manhattan(axes: Axes, tested: pd.DataFrame) -> None:
    codes, names = pd.factorize(tested["CHROM"])
    x, height = tested["POS"].to_numpy() / 1e6, tested["LOG10P"].to_numpy()
    if len(names) == 1:
        axes.set_xlabel(
            f"Position on chromosome {names[0].removeprefix('chr')} (Mb)", parse_math=False
        )
        axes.ticklabel_format(axis="x", useOffset=False)
    else:
        ends = pd.Series(x).groupby(codes).agg(["min", "max"])
        spans = (ends["max"] - ends["min"]).to_numpy()
        widths = spans + (0.01 * spans.sum() or 1)
        starts = widths.cumsum() - widths
        x = x + (starts - ends["min"].to_numpy())[codes]
        axes.set_xticks(starts + spans / 2, names, parse_math=False, fontsize=8)
        axes.set_xlabel("Chromosome")
    many = len(x) > _RASTER_FROM
    ok = (tested["VERDICT"] == "ok").to_numpy()
    for shade, colour in enumerate(_SHADES):
        shown = ok & (codes % 2 == shade)
        axes.plot(x[shown], height[shown], "o", ms=2 if many else 3.5, c=colour, rasterized=many)
    if not ok.all():
        label = "caution or unreliable"
        axes.plot(x[~ok], height[~ok], "x", ms=4, c=_DOUBTFUL_COLOUR, label=label, rasterized=many)
    threshold = np.log10(len(x) / 0.05)
    axes.axhline(threshold, c="0.4", ls="--", lw=0.8, label="Bonferroni, 0.05")
    for k in np.argsort(-height)[:_MOST_LABELS]:
        if height[k] > threshold and (name := tested["ID"].iloc[k]) != ".":
            axes.text(x[k], height[k], f"  {name}", va="center", fontsize=8, parse_math=False)
    axes.margins(y=0.08)
    axes.set_ylabel("−log₁₀ p")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)


def _qq(axes: Axes, heights: np.ndarray, inflation: float) -> None:
    count = len(heights)
    expected = -np.log10((np.arange(count) + 0.5) / count)
    ranks = np.unique(np.geomspace(1, count, 200).round().astype(int))
    low, high = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, q)) for q in (0.975, 0.025))
    axes.fill_between(expected[ranks - 1], low, high, color="0.88", label="95% under the null")
    axes.plot([0, expected[0]], [0, expected[0]], c="0.4", lw=0.8)
    observed = np.sort(heights)[::-1]
    axes.plot(expected, observed, "o", ms=3, c=_SHADES[0], rasterized=count > _RASTER_FROM)
    axes.set(xlabel="Expected −log₁₀ p", ylabel="Observed −log₁₀ p")
    axes.set_title(f"Inflation λ = {inflation:.2f}", fontsize=10)
    axes.legend(loc="upper left", frameon=False, fontsize=8)
