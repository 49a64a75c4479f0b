"""The forest plot of a screen."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cspcr_ppl.results import wording
from cspcr_ppl.runtime.errors import InputError

_RELATED, _OTHER = "#1f4e79", "#8c8c8c"
_LONGEST_NAME = 32


def forest(table: pd.DataFrame, y: str, fdr: float, most: int, standardised: bool, ax: Any) -> Any:
    shown = table[table.pvalue.notna()].sort_values("pvalue", kind="stable")[:most]
    if shown.empty:
        raise InputError("No candidate could be tested, so there is nothing to plot.")
    if ax is None:
        ax = Figure(figsize=(7.5, 1.6 + 0.24 * len(shown)), layout="constrained").subplots()
    ax.axvline(0, color="black", linewidth=0.6)
    for place, row in enumerate(shown.itertuples()):
        scale = row.sd if standardised and pd.notna(row.sd) else 1.0
        colour = _RELATED if row.qvalue <= fdr else _OTHER
        ax.plot([scale * row.low, scale * row.high], [place, place], color=colour)
        face = colour if row.verdict == "ok" else "white"
        ax.plot(scale * row.estimate, place, "o", color=colour, markerfacecolor=face, markersize=5)

    places = range(len(shown))
    names = [
        n if len(n) <= _LONGEST_NAME else n[: _LONGEST_NAME - 1] + "…"
        for n in map(wording.printable, shown.name)
    ]
    ax.set_yticks(places, names, parse_math=False)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    captions = []
    for row in shown.itertuples():
        has_shape = row.evidence != "trend" and row.qvalue <= fdr
        captions.append(f"q = {row.qvalue:.2g}" + (f", {row.evidence}" if has_shape else ""))
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, captions, fontsize=8)
    right.tick_params(length=0)
    step = "one sd, or between two values" if standardised else "one unit"
    label = f"Effect on {wording.printable(y)} in the target, for {step} (95% interval)"
    ax.set_xlabel(label, parse_math=False)
    keys = [
        Line2D([], [], color=_RELATED, marker="o", label=f"q ≤ {fdr:g}"),
        Line2D([], [], color=_OTHER, marker="o", label="not found"),
        Line2D([], [], color=_OTHER, marker="o", markerfacecolor="white", label="has a warning"),
    ]
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax.figure
