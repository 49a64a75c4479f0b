"""The loci along the genome, and the SNPs' Manhattan and QQ plots."""

from typing import Any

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


def plot_scan(loci: pd.DataFrame, table: pd.DataFrame, inflation: float) -> Figure:
    tested = table[table["P"].notna()]
    if tested.empty:
        raise InputError("No variant was tested, so there is nothing to plot.")
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplot_mosaic([["loci", "loci"], ["snps", "qq"]], width_ratios=(2.6, 1))
    genome = _Genome(table[table["CHROM"].isin(tested["CHROM"]) & (table["POS"] > 0)])
    _loci(panels["loci"], loci[loci["P"].notna()], genome)
    _manhattan(panels["snps"], tested, genome)
    _qq(panels["qq"], tested["LOG10P"].to_numpy(), inflation)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylim(bottom=0)
    return figure


class _Genome:
    """The chromosomes end to end, in Mb."""

    def __init__(self, variants: pd.DataFrame) -> None:
        ends = (variants["POS"] / 1e6).groupby(variants["CHROM"], sort=False).agg(["min", "max"])
        spans = ends["max"] - ends["min"]
        widths = spans + (0.01 * spans.sum() or 1)
        starts = widths.cumsum() - widths
        self.middles = starts + spans / 2
        self.offsets = (starts - ends["min"]) * (len(ends) > 1)

    def place(self, rows: pd.DataFrame, column: str) -> np.ndarray:
        return np.asarray(rows[column] / 1e6 + rows["CHROM"].map(self.offsets), dtype=float)

    def shades(self, rows: pd.DataFrame) -> np.ndarray:
        return np.asarray(self.offsets.index.get_indexer(rows["CHROM"]) % 2)

    def label(self, axes: Axes) -> None:
        names = self.offsets.index
        if len(names) == 1:
            name = names[0].removeprefix("chr")
            axes.set_xlabel(f"Position on chromosome {name} (Mb)", parse_math=False)
            axes.ticklabel_format(axis="x", useOffset=False)
        else:
            axes.set_xticks(self.middles, names, parse_math=False, fontsize=8)
            axes.set_xlabel("Chromosome")


def _loci(axes: Axes, loci: pd.DataFrame, genome: _Genome) -> None:
    height, significant = loci["LOG10P"].to_numpy(float), (loci["Q"] < 0.05).to_numpy()
    (first, last), (low, high) = (
        [genome.place(loci, k + end) for end in ("START", "END")] for k in ("BLOCK_", "")
    )
    many, lead = len(loci) > _RASTER_FROM, genome.place(loci, "POS")
    shades = np.array(["0.55", "0.75"])[genome.shades(loci)]
    axes.hlines(height, first, last, colors=shades.tolist(), label="block tested", rasterized=many)
    axes.hlines(
        height[significant],
        low[significant],
        high[significant],
        colors=_SHADES[0],
        lw=4,
        label="interval, if Q < 0.05",
    )
    ok = (loci["VERDICT"] == "ok").to_numpy()
    axes.plot(
        lead[significant & ok],
        height[significant & ok],
        "o",
        ms=6,
        c=_SHADES[0],
        label="lead variant",
    )
    if (doubted := significant & ~ok).any():
        label = "caution or unreliable"
        axes.plot(lead[doubted], height[doubted], "X", ms=7, c=_DOUBTFUL_COLOUR, label=label)
    for k in np.argsort(-height)[: min(_MOST_LABELS, significant.sum())]:
        offset: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
        axes.annotate(
            loci["LEAD"].iloc[k], (lead[k], height[k]), fontsize=8, parse_math=False, **offset
        )
    axes.margins(y=0.12)
    axes.set_ylabel("Loci: −log₁₀ p")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=8)
    genome.label(axes)


def _manhattan(axes: Axes, tested: pd.DataFrame, genome: _Genome) -> None:
    x, height, shades = (
        genome.place(tested, "POS"),
        tested["LOG10P"].to_numpy(),
        genome.shades(tested),
    )
    genome.label(axes)
    many = len(x) > _RASTER_FROM
    ok = (tested["VERDICT"] == "ok").to_numpy()
    for shade, colour in enumerate(_SHADES):
        shown = ok & (shades == shade)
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
    axes.set_ylabel("Single SNPs: −log₁₀ p")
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
