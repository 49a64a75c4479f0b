"""Power curves and QQ plots."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import special

from cspcr_ppl.results.plots import plain_text
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.studies.methods import TITLES

# Okabe and Ito's colours. A built-in method has the same one in every figure.
_COLOURS = ["#0072b2", "#009e73", "#e69f00", "#cc79a7", "#d55e00", "#56b4e9", "#000000"]
_BUILT_IN = ["default", "algorithm2", "algorithm1", "is", "pcr", "surrogate"]
_MARKERS = "osD^v<>"
_DASHES = ["-", "--", ":", "-."]
_MOST_POINTS = 2000


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        ax = Figure(figsize=(6.4, 4), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _curves(frame: pd.DataFrame, labels: list[str]) -> Iterator[tuple[pd.DataFrame, Any]]:
    """The rows and the style of each curve: a colour for a method, a dash for a setting."""
    knobs = [k for k in labels if k != "method" and frame[k].nunique(dropna=False) > 1]
    methods: list[Any] = list(frame["method"].unique()) if "method" in labels else [None]
    others = (m for m in methods if m not in _BUILT_IN)
    order = [m if m in methods else next(others, "") for m in _BUILT_IN] + list(others)
    for method in methods:
        own = frame if method is None else frame[frame["method"] == method]
        parts = own.groupby(knobs, sort=False, dropna=False) if knobs else [((), own)]
        for number, (values, rows) in enumerate(parts):
            names = [
                str(value) if isinstance(value, str) else f"{knob} = {value}"
                for knob, value in zip(knobs, values, strict=True)
            ]
            shade, dash = order.index(method), number
            if len(methods) == 1 and knobs:
                shade, dash = number, number // len(_COLOURS)
            elif method is not None:
                names.insert(0, TITLES.get(method, method))
            failed = rows["failed"].sum() if "failed" in rows else rows["pvalue"].isna().sum()
            label = ", ".join(names) + (f" ({failed} failed)" if failed else "")
            style = {
                "color": _COLOURS[shade % len(_COLOURS)],
                "marker": _MARKERS[shade % len(_MARKERS)],
                "linestyle": _DASHES[dash % len(_DASHES)],
                "label": plain_text(label),
            }
            yield rows, style


def _legend(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    # The texts are set afterwards, since Matplotlib skips a label that starts with an underscore.
    if any(labels):
        legend = ax.legend(handles, [" "] * len(handles), edgecolor="none", fontsize=8)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)


def plot_rates(
    rates: pd.DataFrame, labels: list[str], x: str, alpha: float, ax: Axes | None
) -> Axes:
    ax, handles, names = _axes(ax), [], []
    numeric = pd.api.types.is_numeric_dtype(rates[x]) and rates[x].notna().all()
    codes, ticks = pd.factorize(rates[x], use_na_sentinel=False)
    places = rates[x].astype(float) if numeric else pd.Series(codes, rates.index)
    curves = list(_curves(rates, [name for name in labels if name != x]))
    for number, (rows, style) in enumerate(curves):
        rows = rows.loc[places[rows.index].sort_values().index]
        where, rate = places[rows.index], rows["rate"]
        if not numeric:
            where = where + 0.4 * ((number + 0.5) / len(curves) - 0.5)
            style["linestyle"] = "none"
        errors = np.abs([rate - rows["low"], rows["high"] - rate])
        handles.append(ax.errorbar(where, rate, errors, ms=4, lw=1.2, capsize=2, **style))
        names.append(style["label"])
    if not numeric:
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(ticks) > 4 else {}
        ax.set_xticks(range(len(ticks)), [plain_text(tick) for tick in ticks], **slant)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    ax.axhline(alpha, color="0.5", linestyle=":", lw=1, zorder=0)
    ax.set(xlabel=plain_text(x), ylabel=f"Share rejected at level {alpha:g}")
    ax.set_ylim(0, min(1.02, 1.3 * max(rates["high"].max(), alpha)))
    _legend(ax, handles, names)
    return ax


def plot_qq(pvalues: pd.DataFrame, labels: list[str], log: bool, ax: Axes | None) -> Axes:
    if pvalues["pvalue"].isna().all():
        raise InputError("Every replicate failed, so there is nothing to plot; see summary().")

    def scaled(p: np.ndarray) -> np.ndarray:
        return -np.log10(np.maximum(p, 1e-300)) if log else p

    ax, handles, names = _axes(ax), [], []
    count = pvalues["replicate"].nunique()
    # Past a few thousand, keep every small p-value and thin the rest.
    ranks = np.unique(np.geomspace(1, count, _MOST_POINTS).round().astype(int))
    ranks = ranks if count > _MOST_POINTS else np.arange(1, count + 1)
    expected = scaled(ranks / (count + 1))
    low, high = (scaled(special.betaincinv(ranks, count + 1 - ranks, q)) for q in (0.025, 0.975))
    band = ax.fill_between(expected, low, high, color="0.88", lw=0)
    ax.plot(expected, expected, color="0.5", lw=0.8)
    for rows, style in _curves(pvalues, labels):
        # Failures sort last, and so keep their place as non-rejections.
        observed = scaled(np.sort(rows["pvalue"].to_numpy())[ranks - 1])
        handles += ax.plot(expected, observed, lw=1.3, **(style | {"marker": ""}))
        names.append(style["label"])
    unit = "−log₁₀ p" if log else "p-value"
    ax.set(xlabel=f"Expected {unit}", ylabel=f"Observed {unit}")
    _legend(ax, [*handles, band], [*names, "95% pointwise band of a null"])
    return ax


def plot_designs(rates: pd.DataFrame, alpha: float) -> Figure:
    """Size beside power, with a line for each design. An `oversized` rate has a hollow marker."""
    designs, measures = list(rates["design"].unique()), list(rates["measure"].unique())
    figure = Figure(figsize=(10, 1.7 + 0.36 * len(designs)), layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    curves = list(_curves(rates, ["method"]))
    for ax, measure in zip(panels, measures, strict=True):
        for number, (rows, style) in enumerate(curves):
            rows = rows[(rows["measure"] == measure) & rows["rate"].notna()]
            offset = 0.8 * ((number + 0.5) / len(curves) - 0.5)
            place = [designs.index(design) + offset for design in rows["design"]]
            colour = style["color"]
            fill = np.where(rows["oversized"], "white", colour)
            ax.hlines(place, rows["low"], rows["high"], color=colour, lw=1)
            ax.scatter(rows["rate"], place, 18, fill, marker=style["marker"], ec=colour, zorder=3)
        for line in range(0, len(designs), 2):
            ax.axhspan(line - 0.5, line + 0.5, color="0.95", zorder=0)
        measured = set(rates.loc[rates["measure"] == measure, "design"])
        for line, design in enumerate(designs):
            if design not in measured:
                ax.text(0.5, line, "size only", color="0.5", fontsize=8, ha="center", va="center")
        _axes(ax).set(title=measure.capitalize(), xlabel=f"Share rejected at level {alpha:g}")
        ax.axvline(alpha, color="0.3", linestyle=":", lw=1)
        ax.set_xlim(-0.02, 1.02)
    _spread_small_rates(panels[0], alpha)
    panels[0].set(yticks=range(len(designs)), yticklabels=designs, ylim=(len(designs) - 0.5, -0.5))
    handles = [Line2D([], [], **style | {"linestyle": "none"}) for _, style in curves]
    hollow = f"hollow: size clearly above {alpha:g}"
    handles.append(Line2D([], [], ls="none", marker="o", mfc="white", mec="0.3", label=hollow))
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _spread_small_rates(ax: Axes, alpha: float) -> None:
    """A square-root scale shows both a size of 0.07 and one of 0.9."""
    ticks = [0, 0.01, alpha, 0.1, 0.2, 0.4, 0.7, 1]
    ax.set_xscale(
        "function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x))
    )
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlim=(-0.0004, 1.04), xlabel=f"{ax.get_xlabel()} (square-root scale)")
