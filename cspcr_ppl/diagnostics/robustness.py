"""Checks of what could change a p-value that is robust to its covariate models."""

import math
from dataclasses import dataclass

from scipy import special

from cspcr_ppl.diagnostics.record import Check
from cspcr_ppl.diagnostics.verdict import graded
from cspcr_ppl.stats.effects import Effect

# Each pair is the threshold for "caution", then that for "unreliable".
COVERED = 0.35, 0.1
FREEDOM = 10, 3
MOVE = 0.5, 1.5  # in standard errors of the statistic
MOVE_OVER_NOISE = 2.8, 4.0
_NEARLY_WHOLE = 0.9  # of the target, for an effect to be that of all of it
AGREEMENT = 0.02


@dataclass(frozen=True)
class Movement:
    """A trend before and after adding terms, and the sd of their difference, all in its se."""

    before: float
    after: float
    noise: float
    suspects: list[str]

    @property
    def size(self) -> float:
        return abs(self.after - self.before)

    def harmless(self, alpha: float) -> float:
        """A move so small that twice as much would still leave the result clearly significant."""
        kept = self.before * self.after > 0
        return float(kept * min(abs(self.before), abs(self.after)) + special.ndtri(alpha / 2))


def hidden_confounding_check(found: Movement, alpha: float) -> Check:
    return graded(
        "confounding in Z's gaps",
        f"{found.size:.2f} ± {found.noise:.2f} se",
        f"≤ {MOVE[0]} or within noise",
        found.size > max(MOVE[0], MOVE_OVER_NOISE[0] * found.noise, found.harmless(alpha)),
        False,
        "X goes with columns of Z that have gaps, and the test takes it to do so in the gaps too. "
        f"If X was chosen without those values, the trend's statistic is about {found.after:+.1f} "
        f"and not {found.before:+.1f}. Compare with missing='drop'.",
    )


def richer_terms_check(found: Movement, alpha: float, searched: bool) -> Check:
    move = found.size
    caution, unreliable = (
        move > max(least, times * found.noise, found.harmless(alpha))
        for least, times in zip(MOVE, MOVE_OVER_NOISE, strict=True)
    )
    suspects = f" Suspects are {', '.join(found.suspects[:3])}." * bool(found.suspects)
    remedy = (
        "Add the curves and products that you expect with terms=[...], or narrow the target to "
        "where the source has rows."
    )
    return graded(
        "move under richer terms",
        f"{move:.2f} ± {found.noise:.2f} se",
        f"≤ {MOVE[0]} or within noise",
        caution,
        unreliable,
        f"With more terms the trend's statistic goes from {found.before:+.1f} to "
        f"{found.after:+.1f}, so the p-value depends on the form of the regressions.{suspects} "
        + (remedy if searched else "Use terms='auto'."),
    )


def coverage_check(covered: float) -> Check:
    return graded(
        "share of the target covered",
        f"{covered:.0%}",
        f"≥ {COVERED[0]:.0%}",
        covered < COVERED[0],
        covered < COVERED[1],
        f"The source has enough rows like only {covered:.0%} of the target, and the result says "
        "little about the rest. Add labelled rows like the target's, or narrow the target to "
        "where the source has rows.",
    )


def freedom_check(freedom: float, clustered: bool) -> Check:
    units = "clusters" if clustered else "rows"
    return graded(
        "degrees of freedom",
        f"{freedom:.0f}",
        f"≥ {FREEDOM[0]}",
        freedom < FREEDOM[0],
        freedom < FREEDOM[1],
        f"The standard error rests on about {freedom:.0f} {units}, so the p-value is rough. Add "
        f"labelled {units} like the target's, or use fewer columns of Z and V.",
    )


def exhausted_check() -> Check:
    return Check(
        "room for terms",
        "used up",
        "some left",
        "caution",
        "The search for terms ran out of room, so some confounding may be left. Add rows, use "
        "fewer columns, or give the terms that you expect with terms=[...].",
    )


def wide_check(columns: int, rows: int) -> Check:
    return Check(
        "columns of Z",
        f"{columns} for {rows} rows",
        "≤ half the rows",
        "caution",
        f"Z has too many columns ({columns}) for {rows} rows, so only those that stand out are "
        "adjusted for, and many weak confounders could add up. Add rows, or summarise Z in "
        "fewer columns.",
    )


def agreement_check(carried: Effect, own: Effect, n_effects: int) -> Check:
    """Of the effect that is carried over from the source, and that in the target's own outcomes."""
    # The two share the target's rows, so their difference varies less than this.
    statistic = (carried.estimate - own.estimate) / math.hypot(carried.se, own.se)
    pvalue = min(1.0, 2 * special.ndtr(-abs(statistic)) * n_effects)
    cause = "X may act on Y differently there"
    if carried.covered < _NEARLY_WHOLE:
        cause += f", or in the {1 - carried.covered:.0%} of it that the source does not cover"
    return graded(
        "assumption: same effect",
        f"own {own.estimate:+.3g}, p {pvalue:.1g}",
        f"p ≥ {AGREEMENT}",
        pvalue < AGREEMENT,
        False,
        f"The target's own outcomes give an effect of {own.estimate:+.3g}, but the estimate "
        f"carried over from the source is {carried.estimate:+.3g}, so {cause}. Add the surrogates "
        "that carry its effect, or test on the target's own outcomes.",
    )
