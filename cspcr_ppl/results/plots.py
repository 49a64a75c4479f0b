"""Plots of the diagnostics. Each draws on one axis and sets no global style."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cspcr_ppl.diagnostics.fit import PIT_BINS
from cspcr_ppl.diagnostics.record import Diagnostics
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.runtime.errors import InputError

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 0.9}
_SIZE = 4.4, 3.3


def plain_text(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def _short(text: str) -> str:
    """Users' names, shortened. Matplotlib would hide a label that starts with an underscore."""
    text = text if len(text) <= 30 else text[:29] + "…"
    return plain_text(" " + text if text.startswith("_") else text)


def labels(found: Diagnostics, alpha: float, ax: Axes) -> None:
    """Each label's share of the target, with 95% intervals. Under the null they are equal."""
    parts = sorted(found.direction, key=lambda part: -abs(part.effect))[: len(COLOURS)]
    places = np.arange(1, len(parts[0].shares) + 1)
    for k, (part, colour) in enumerate(zip(parts, COLOURS, strict=False)):
        errors = np.abs(np.array([part.low, part.high]) - part.shares)
        shifted = places + 0.1 * (k - (len(parts) - 1) / 2)
        name = f"{_short(part.contrast)}: top − bottom {part.effect:+.3f}"
        ax.errorbar(shifted, part.shares, errors, fmt="o", capsize=3, color=colour, label=name)
    ax.axhline(1 / len(places), **_GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(0.15, 0.25)
    ax.set(title="Label shares", xlabel="label (low to high score)", ylabel="share")


def weights(found: Diagnostics, alpha: float, ax: Axes) -> None:
    """How much of the total weight the heaviest rows carry."""
    counts, shares = np.array(found.weights.concentration)
    k = "not applicable" if found.pareto_k is None else f"{found.pareto_k:.2f}"
    ax.plot(counts, shares, color=COLOURS[0], label=f"ESS {found.ess:.0f}, Pareto k {k}")
    ax.plot(counts, counts / counts[-1], **_GUIDE, label="equal weights")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Weights", xscale="log", xlabel="heaviest rows", ylabel="share of the weight")


def balance(found: Diagnostics, alpha: float, ax: Axes) -> None:
    """The largest gaps between the source and the target, as they are and as the test sees them."""
    rows = sorted(found.balance, key=lambda gap: max(abs(gap.before), abs(gap.after)))[-10:]
    places = np.arange(len(rows))
    before, after = [gap.before for gap in rows], [gap.after for gap in rows]
    ax.hlines(places, before, after, color="0.8")
    ax.plot(before, places, "o", color=COLOURS[1], markerfacecolor="white", label="source − target")
    ax.plot(after, places, "o", color=COLOURS[0], label="weighted and tilted")
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(places, [_short(gap.column) for gap in rows], fontsize="small")
    ax.set(title="Covariate balance", xlabel="difference in means (sd)")


def fit(found: Diagnostics, alpha: float, ax: Axes) -> None:
    """Each model's probability integral transform, flat if it fits. The band is 95% for a bin."""
    fits = sorted(found.model_fit, key=lambda part: min(misfit.pvalue for misfit in part.misfits))
    for part, colour in zip(fits, COLOURS, strict=False):
        name = f"{part.population} {TITLES[part.factor]}: {_short(part.column)}"
        density = np.array(part.histogram) * PIT_BINS / part.n_rows
        ax.plot((np.arange(PIT_BINS) + 0.5) / PIT_BINS, density, ".-", color=colour, label=name)
    margin = 1.96 * np.sqrt((PIT_BINS - 1) / min(part.n_rows for part in fits))
    ax.axhspan(1 - margin, 1 + margin, color="0.92", zorder=0)
    ax.set(title="Model fit", xlabel="probability integral transform", ylabel="density")
    ax.set(xlim=(0, 1), ylim=(0, 1.1 * max(ax.get_ylim()[1], 1.3)))


def variance(found: Diagnostics, alpha: float, ax: Axes) -> None:
    """Where the statistic's variance comes from. Unlabelled rows shrink all but sampling."""
    names, shares = zip(*reversed(found.variance_shares.items()), strict=True)
    bars = ax.barh(names, shares, color=[COLOURS[name != "sampling"] for name in names], height=0.6)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize="small")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Sources of variance", xlabel="share", xlim=(0, 1.15), xticks=[0, 0.5, 1])


def sensitivity(found: Diagnostics, alpha: float, ax: Axes) -> None:
    """The p-value if the target's dependence of V on X were off by a given amount."""
    curves = sorted(found.sensitivity, key=lambda curve: abs(curve.tipping_point or 1))
    for curve, colour in zip(curves, COLOURS, strict=False):
        tip = curve.tipping_point
        name = _short(curve.column) + (
            ": no tipping point" if tip is None else f": tips at {tip:+.2g}"
        )
        ax.plot(curve.shifts, np.maximum(curve.pvalues, 1e-300), color=colour, label=name)
        if tip is not None:
            ax.plot(tip, alpha, "o", color=colour)
    ax.axhline(alpha, **_GUIDE, label=f"α = {alpha:g}")
    ax.axvline(0, color="0.85", linewidth=0.9, zorder=0)
    ax.set(title="Sensitivity", yscale="log", ylabel="p-value")
    ax.set(xlabel="change in X→V (sd of V per sd of X)", ylim=(max(ax.get_ylim()[0], 1e-12), 1.5))


PLOTS: dict[str, Callable[[Diagnostics, float, Axes], None]] = {
    draw.__name__: draw for draw in (labels, weights, balance, fit, variance, sensitivity)
}


def available(found: Diagnostics) -> list[str]:
    needs = {"balance": found.balance, "fit": found.model_fit, "sensitivity": found.sensitivity}
    return [name for name in PLOTS if needs.get(name, True)]


class NotebookFigure(Figure):
    """A figure that pyplot does not hold on to, and that a notebook still shows."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot(found: Diagnostics, alpha: float, which: str | None, ax: Axes | None) -> Figure | Axes:
    names = available(found)
    if which is None and ax is None:
        columns = 3 if len(names) != 4 else 2
        rows = -(-len(names) // columns)
        figure = NotebookFigure((_SIZE[0] * columns, _SIZE[1] * rows), layout="constrained")
        for k, name in enumerate(names):
            plot(found, alpha, name, figure.add_subplot(rows, columns, k + 1))
        return figure
    if which not in names:
        raise InputError(f"For this result, `which` must be one of {names}, got {which!r}.")
    ax = ax or NotebookFigure(_SIZE, layout="constrained").add_subplot()
    PLOTS[which](found, alpha, ax)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="none", framealpha=0.7)
    return ax
