"""Plots of a result. Each draws on one axis and sets no global style."""

import io
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from matplotlib.transforms import ScaledTranslation

from cspcr_ppl.diagnostics.fit import PIT_BINS, ModelFit
from cspcr_ppl.diagnostics.verdict.of_models import severity, urgency, worst_misfit
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import answer, arms, effects, pathways, sites, technical
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.effects import Effect

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 0.9}
_SIZE = 4.4, 3.7
_MOST_EFFECTS = 6
_MOST_PROFILES = 4
_MOST_NAMED_SITES = 20
_MARKS: dict[str, dict[str, Any]] = {
    effects.ESTIMATED: {"fmt": "o", "color": COLOURS[0], "markersize": 7, "linewidth": 2.2},
    effects.SOURCE: {"fmt": "s", "color": COLOURS[1], "markerfacecolor": "white"},
    effects.TARGET: {"fmt": "D", "color": COLOURS[2], "markerfacecolor": "white"},
    effects.FREE: {"fmt": "D", "color": COLOURS[2]},
}


def plain_text(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def _short(text: str) -> str:
    """Users' names, shortened. Matplotlib would hide a label that starts with an underscore."""
    text = wording.printable(text)
    text = text if len(text) <= 30 else f"{text[:17]}…{text[-12:]}"
    return plain_text(" " + text if text.startswith("_") else text)


def _wrapped(text: str, width: int) -> str:
    """On two lines. A long text loses its middle, since its end may be what sets it apart."""
    text = wording.printable(text)
    if len(text) > 2 * width - 8:
        text = f"{text[: width - 8]}… {text[-(width - 2) :]}"
    return plain_text(textwrap.fill(text, width))


def _drawn_effects(result: ResultRecord) -> list[Effect]:
    """All of them, or of many, the clearest."""
    clearest = sorted(result.effects, key=wording.clarity)[-_MOST_EFFECTS:]
    return [one for one in result.effects if one in clearest]


def effect(result: ResultRecord, ax: Axes) -> None:
    drawn, place, ticks = _drawn_effects(result), 0.0, {}
    for estimated in drawn:
        ax.text(
            0.5,
            place,
            _wrapped(estimated.contrast, 38),
            transform=ax.get_yaxis_transform(),
            fontsize="small",
            fontstyle="italic",
            ha="center",
            va="center",
            backgroundcolor="white",
        )
        for label, shown in effects.beside(result, estimated).items():
            place += 1
            errors = [[shown.estimate - shown.low], [shown.high - shown.estimate]]
            ax.errorbar(shown.estimate, place, xerr=errors, **_MARKS[label])
            ticks[place] = label.replace(", ", ",\n") if len(drawn) == 1 else label
        place += 1.3
    ax.axvline(0, **_GUIDE, zorder=0)
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.margins(x=0.1)
    title = "Effect" if len(drawn) == len(result.effects) else f"{len(drawn)} clearest"
    title += " (unreliable)" if answer.is_unreliable(result) else ", with 95% intervals"
    label = _wrapped(f"difference in {wording.outcome(result)}", 36)
    ax.set(title=title, xlabel=label, ylim=(place - 0.7, -0.6))


def subgroups(result: ResultRecord, ax: Axes) -> None:
    found = arms.clearest(result)
    assert found is not None
    whole = [effect for effect in result.effects if effect.contrast == found.contrast]
    for place, one in enumerate([*(part.effect for part in found.groups), *whole]):
        mark: dict[str, Any] = _MARKS[effects.ESTIMATED] | {
            "fmt": "o" if place < len(found.groups) else "D"
        }
        errors = [[one.estimate - one.low], [one.high - one.estimate]]
        ax.errorbar(one.estimate, place, xerr=errors, **mark)
    names = [*(_short(part.group) for part in found.groups), *["Together"] * len(whole)]
    ax.axvline(0, **_GUIDE, zorder=0)
    ax.set_yticks(range(len(names)), names, fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    label = _wrapped(f"difference in {wording.outcome(result)}, for {found.contrast}", 36)
    ax.set(title=f"By {_short(found.column)}", xlabel=label, ylim=(len(names) - 0.4, -0.6))


def parts(result: ResultRecord, ax: Axes) -> None:
    """The source's own effect, the step that V adds to it, and where they end."""
    found = pathways.clearest(result)
    assert found is not None
    total, own = found[0], found[1].source
    for place, shown, mark in ((0, own, effects.SOURCE), (2, total, effects.ESTIMATED)):
        errors = [[shown.estimate - shown.low], [shown.high - shown.estimate]]
        ax.errorbar(shown.estimate, place, xerr=errors, **_MARKS[mark])
        ax.vlines(shown.estimate, place, 1, color="0.75", linewidth=0.9, zorder=0)
    arrow = {"arrowstyle": "-|>", "color": COLOURS[4], "linewidth": 2.5, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", (total.estimate, 1), (own.estimate, 1), arrowprops=arrow)
    ax.axvline(0, **_GUIDE, zorder=0)
    names = pathways.SOURCE, pathways.CORRECTION, pathways.TARGET
    ax.set_yticks(range(3), [textwrap.fill(name, 13) for name in names], fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.margins(x=0.1)
    label = _wrapped(f"difference in {wording.outcome(result)}", 36)
    ax.set(title="The effect's parts", xlabel=label, ylim=(2.6, -0.6))


def site_errors(result: ResultRecord, ax: Axes) -> None:
    found = sites.clearest(result)
    assert found is not None
    ordered = sorted(found[1].errors, key=lambda site: site.own - site.predicted)
    errors, ses = np.array([(site.own - site.predicted, site.se) for site in ordered]).T
    named, reach = len(ordered) <= _MOST_NAMED_SITES, 1.96 * found[1].spread
    style: dict[str, Any] = {"markersize": 5 if named else 2, "linewidth": 1.4 if named else 0.6}
    ax.errorbar(errors, range(len(ordered)), xerr=1.96 * ses, fmt="o", color=COLOURS[0], **style)
    ax.axvspan(-reach, reach, color="0.9", zorder=0)
    ax.axvline(0, **_GUIDE, zorder=1)
    names = [_short(site.site) for site in ordered] if named else []
    ax.set_yticks(range(len(names)), names, fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set(
        title=f"{len(ordered):,} sites as the target", xlabel="own effect less the predicted one"
    )


def labels(result: ResultRecord, ax: Axes) -> None:
    scores = sorted(result.diagnostics.direction, key=lambda part: -abs(part.effect))[
        : len(COLOURS)
    ]
    places = np.arange(1, len(scores[0].shares) + 1)
    for k, (part, colour) in enumerate(zip(scores, COLOURS, strict=False)):
        errors = np.abs(np.array([part.low, part.high]) - part.shares)
        shifted = places + 0.1 * (k - (len(scores) - 1) / 2)
        name = f"{_short(part.contrast)}: top − bottom {part.effect:+.3f}"
        ax.errorbar(shifted, part.shares, errors, fmt="o", capsize=3, color=colour, label=name)
    ax.axhline(1 / len(places), **_GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(0.15, 0.25)
    ax.set(title="Label shares", xlabel="label (low to high score)", ylabel="share")


def weights(result: ResultRecord, ax: Axes) -> None:
    diagnostics = result.diagnostics
    counts, shares = np.array(diagnostics.weights.concentration)
    k = "not applicable" if diagnostics.pareto_k is None else f"{diagnostics.pareto_k:.2f}"
    ax.plot(counts, shares, color=COLOURS[0], label=f"ESS {diagnostics.ess:.0f}, Pareto k {k}")
    ax.plot(counts, counts / counts[-1], **_GUIDE, label="equal weights")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Weights", xscale="log", xlabel="heaviest rows", ylabel="share of the weight")


def balance(result: ResultRecord, ax: Axes) -> None:
    rows = sorted(result.diagnostics.balance, key=lambda row: max(abs(row.before), abs(row.after)))[
        -10:
    ]
    places = np.arange(len(rows))
    before, after = [row.before for row in rows], [row.after for row in rows]
    ax.hlines(places, before, after, color="0.8")
    ax.plot(before, places, "o", color=COLOURS[1], markerfacecolor="white", label="as given")
    ax.plot(after, places, "o", color=COLOURS[0], label="weighted")
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(places, [_short(row.column) for row in rows], fontsize="small")
    ax.set(title="Covariate balance", xlabel="source less target (sd)")


def fit(result: ResultRecord, ax: Axes) -> None:
    """Residuals against the term that they follow most, unless the worst fault is their shape."""
    fits = sorted(result.diagnostics.model_fit, key=lambda part: urgency(worst_misfit(part)))[::-1]
    worst = worst_misfit(fits[0])
    if fits[0].profile is None or (severity(worst) and worst.kind not in ("trend", "slope")):
        _transforms(fits, ax)
    else:
        _profiles(fits, ax)


def _fit_name(part: ModelFit) -> str:
    return f"{part.population} {TITLES[part.factor]}: {_short(part.column)}"


def _profiles(fits: list[ModelFit], ax: Axes) -> None:
    """A model that fits is drawn faintly, so that one that does not stands out."""
    for part, colour in zip(fits[:_MOST_PROFILES], COLOURS, strict=False):
        profile, flagged = part.profile, severity(worst_misfit(part)) > 0
        assert profile is not None
        name, term = _fit_name(part), _short(profile.term)
        gap = " " if len(name) + len(term) < 46 else "\n"
        ax.errorbar(
            profile.places,
            profile.means,
            1.96 * np.array(profile.errors),
            fmt="o-" if flagged else ".-",
            color=colour,
            alpha=1.0 if flagged else 0.45,
            linewidth=2.0 if flagged else 1.0,
            label=f"{name},{gap}by {term}",
        )
    ax.axhline(0, **_GUIDE)
    reach = max(1.0, *np.abs(ax.get_ylim()))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Model fit", xlabel="rows, in the order of the term", ylabel="mean residual (sd)")
    ax.set(xlim=(0, 1), ylim=(-reach, reach))


def _transforms(fits: list[ModelFit], ax: Axes) -> None:
    middles = (np.arange(PIT_BINS) + 0.5) / PIT_BINS
    for part, colour in zip(fits, COLOURS, strict=False):
        density = np.array(part.histogram) * PIT_BINS / part.n_rows
        ax.plot(middles, density, ".-", color=colour, label=_fit_name(part))
    margin = 1.96 * np.sqrt((PIT_BINS - 1) / min(part.n_rows for part in fits))
    ax.axhspan(1 - margin, 1 + margin, color="0.92", zorder=0)
    ax.set(title="Model fit", xlabel="probability integral transform", ylabel="density")
    ax.set(xlim=(0, 1), ylim=(0, 1.1 * max(ax.get_ylim()[1], 1.3)))


def variance(result: ResultRecord, ax: Axes) -> None:
    names, shares = zip(*reversed(technical.variance_shares(result).items()), strict=True)
    bars = ax.barh(names, shares, color=COLOURS[0], height=0.6)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize="small")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Sources of variance", xlabel="share", xlim=(0, 1.15), xticks=[0, 0.5, 1])
    ax.set_ylim(-1, len(names))


def sensitivity(result: ResultRecord, ax: Axes) -> None:
    curves = sorted(result.diagnostics.sensitivity, key=lambda curve: abs(curve.tipping_point or 1))
    alpha = result.alpha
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


@dataclass(frozen=True)
class Plot:
    draw: Callable[[ResultRecord, Axes], None]
    caption: str
    applies: Callable[[ResultRecord], object] = lambda result: True


PLOTS = {
    "effect": Plot(
        effect,
        "The target's effect beside those from each population's own outcomes.",
        lambda result: result.effects,
    ),
    "subgroups": Plot(subgroups, "The effect in each group, with 95% intervals.", arms.clearest),
    "parts": Plot(
        parts,
        "The source's own effect, the correction through V, and the target's effect.",
        pathways.clearest,
    ),
    "sites": Plot(
        site_errors,
        "Each site's error, with its 95% interval by chance alone. The band holds 95% of the "
        "errors beyond chance.",
        sites.clearest,
    ),
    "labels": Plot(
        labels,
        "Each label's share, with 95% intervals. Under the null they are equal.",
        lambda result: len(result.columns["x"]) == 1,
    ),
    "weights": Plot(weights, "How much of the total weight the heaviest rows carry."),
    "balance": Plot(
        balance,
        "The largest gaps between the tested rows and the target, before and after weighting.",
        lambda result: result.diagnostics.balance,
    ),
    "fit": Plot(
        fit,
        "Each line is flat if its covariate model fits. A line that climbs or falls along a term "
        "shows that the model lacks it. Bars and bands are 95% for one point. A test on the "
        "target's rows does not rest on these models.",
        lambda result: result.diagnostics.model_fit,
    ),
    "variance": Plot(
        variance, "Where the variance comes from. Only the source's rows need outcomes."
    ),
    "sensitivity": Plot(
        sensitivity,
        "The p-value if the target's dependence of V on X were off by a given amount.",
        lambda result: result.diagnostics.sensitivity,
    ),
}


def available(result: ResultRecord) -> list[str]:
    return [name for name, plot in PLOTS.items() if plot.applies(result)]


def shown_by_default(result: ResultRecord) -> list[str]:
    """A test of contrasts makes no use of labels, and one source of variance needs no plot."""
    idle = {"labels": result.components, "variance": len(result.diagnostics.variance_shares) == 1}
    return [name for name in available(result) if not idle.get(name)]


class NotebookFigure(Figure):
    """A figure that pyplot does not hold on to, and that a notebook still shows."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot_all(result: ResultRecord) -> Figure:
    names = shown_by_default(result)
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = NotebookFigure((_SIZE[0] * columns, _SIZE[1] * rows), layout="constrained")
    for k, name in enumerate(names):
        plot_one(result, name, figure.add_subplot(rows, columns, k + 1))
    return figure


def plot_one(result: ResultRecord, which: str | None, ax: Axes | None) -> Axes:
    if which not in PLOTS or not PLOTS[which].applies(result):
        names = available(result)
        raise InputError(f"For this result, `which` must be one of {names}, got {which!r}.")
    if ax is None:
        height = 1.9 + 0.9 * len(_drawn_effects(result)) if which == "effect" else _SIZE[1]
        ax = NotebookFigure((_SIZE[0], height), layout="constrained").add_subplot()
    PLOTS[which].draw(result, ax)
    ax.spines[["top", "right"]].set_visible(False)
    _legend_below(ax)
    return ax


def _legend_below(ax: Axes) -> None:
    """Under the axis's label, where it can cover no data."""
    names = ax.get_legend_handles_labels()[1]
    if not names:
        return
    figure = ax.figure
    legend = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -0.45, figure.dpi_scale_trans),
        ncols=2 if max(map(len, names)) <= 22 else 1,
        fontsize="small",
        frameon=False,
        columnspacing=1,
    )
    if figure.figure.get_layout_engine() is None:  # Nothing else will make room for the legend.
        box = ax.get_position()
        room = min(1.3 * legend.get_window_extent().height / figure.bbox.height, box.height / 2)
        ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))
