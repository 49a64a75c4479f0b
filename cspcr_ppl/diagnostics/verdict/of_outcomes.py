"""Checks of the regressions of the outcome, and of the assumption that they carry over."""

import math
from dataclasses import dataclass

from scipy import special

from cspcr_ppl.diagnostics.assumption import Assumption
from cspcr_ppl.diagnostics.pathways import Backing
from cspcr_ppl.diagnostics.verdict import Check, CheckKind, graded, level_of
from cspcr_ppl.stats.effects import Effect

MOVE = 0.5, 1.5  # in standard errors of the statistic
MOVE_OVER_NOISE = 2.8, 4.0
ASSUMPTION_P, ASSUMPTION_SIZE = (0.01, 0.001), (0.05, 0.15)
AGREEMENT = 0.02
BACKING = 1.645  # A statistic with nothing behind it passes as seldom as a test at 0.05 rejects.
AVERAGES_APART = 3.0  # standard errors of their difference
SURROGACY_P = 0.01, 0.001
_NEARLY_WHOLE = 0.9  # of the target, for an effect to be that of all of it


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


def _exceeds(move: Movement, alpha: float) -> list[bool]:
    """For each level, whether the move is large, beyond noise and able to change the answer."""
    return [
        move.size > max(least, times * move.noise, move.harmless(alpha))
        for least, times in zip(MOVE, MOVE_OVER_NOISE, strict=True)
    ]


def hidden_confounding_check(move: Movement, alpha: float) -> Check:
    return graded(
        CheckKind.CONFOUNDING_IN_GAPS,
        level_of(_exceeds(move, alpha)[0]),
        "confounding in Z's gaps",
        f"{move.size:.2f} ± {move.noise:.2f} se",
        f"≤ {MOVE[0]} or within noise",
        "X goes with columns of Z that have gaps, and the test takes it to do so in the gaps too. "
        f"If X was chosen without those values, the trend's statistic is about {move.after:+.1f} "
        f"and not {move.before:+.1f}.",
        "Compare with missing='drop'.",
        **vars(move),
    )


def richer_terms_check(move: Movement, alpha: float, searched: bool) -> Check:
    problem = (
        f"With more terms the trend's statistic goes from {move.before:+.1f} to "
        f"{move.after:+.1f}, so the p-value depends on the form of the regressions."
    )
    if move.suspects:
        problem += f" Suspects are {', '.join(move.suspects[:3])}."
    add_terms = (
        "Add the curves and products that you expect with terms=[...], or narrow the target to "
        "where the source has rows."
    )
    return graded(
        CheckKind.RICHER_TERMS,
        level_of(*_exceeds(move, alpha)),
        "move under richer terms",
        f"{move.size:.2f} ± {move.noise:.2f} se",
        f"≤ {MOVE[0]} or within noise",
        problem,
        add_terms if searched else "Use terms='auto'.",
        **vars(move),
    )


def exhausted_check() -> Check:
    return graded(
        CheckKind.ROOM_FOR_TERMS,
        "caution",
        "room for terms",
        "used up",
        "some left",
        "The search for terms ran out of room, so some confounding may be left.",
        "Add rows, use fewer columns, or give the terms that you expect with terms=[...].",
    )


def wide_check(n_columns: int, n_rows: int) -> Check:
    return graded(
        CheckKind.WIDE_Z,
        "caution",
        "columns of Z",
        f"{n_columns} for {n_rows} rows",
        "≤ half the rows",
        f"Z has too many columns ({n_columns}) for {n_rows} rows, so only those that stand out are "
        "adjusted for, and many weak confounders could add up.",
        "Add rows, or summarise Z in fewer columns.",
        n_columns=n_columns,
        n_rows=n_rows,
    )


def assumption_check(shared: Assumption) -> Check:
    bars = zip(ASSUMPTION_P, ASSUMPTION_SIZE, strict=True)
    return graded(
        CheckKind.SAME_OUTCOME,
        level_of(*(shared.pvalue < p and shared.size > size for p, size in bars)),
        "assumption: same Y|X,Z,V",
        f"size {shared.size:.2f}, p {shared.pvalue:.1g}",
        f"size ≤ {ASSUMPTION_SIZE[0]} or p ≥ {ASSUMPTION_P[0]}",
        "The covariate-shift assumption fails: at equal X, Z and V, the target's "
        f"{shared.n_target} outcomes differ from the source's by {shared.size:.2f} sd.",
        "Add the confounders or surrogates that explain this, or use assume='nothing'.",
        **vars(shared),
    )


def backing_check(backing: Backing) -> Check:
    return graded(
        CheckKind.BACKING,
        level_of(max(backing.in_source, backing.on_v) <= BACKING),
        "finding without V held fixed",
        f"source {backing.in_source:+.1f} se, on V {backing.on_v:+.1f} se",
        f"either > {BACKING:.2f}",
        "The finding comes only from holding V fixed: neither the source's own effect nor X's "
        "effect on V in the target backs it, and an unrecorded cause of both V and Y would give "
        "just that.",
        "Put such causes in Z, or get some of the target's outcomes and use assume='nothing'.",
        **vars(backing),
    )


def average_check(effect: Effect, gap: Effect, evenness: float) -> Check:
    """`gap` is the plain average less the `effect`. `evenness` is 1 if they weigh Z alike."""
    plain = effect.estimate + gap.estimate
    # The interval's half width stands for two standard errors, and allows for few clusters.
    is_clear = abs(gap.estimate) > AVERAGES_APART * (gap.high - gap.estimate) / 2
    return graded(
        CheckKind.AVERAGE,
        level_of(is_clear and abs(gap.estimate) > MOVE[1] * effect.se),
        "plain average",
        f"{plain:+.3g}",
        "near the effect",
        f"The effect of {effect.contrast} varies with Z, and is weighted towards where both arms "
        f"are common. Its plain average over the target is {plain:+.3g}, "
        f"not {effect.estimate:+.3g}.",
        "Give average='all' or 'treated' for the average that you mean.",
        plain=plain,
        evenness=evenness,
    )


def surrogacy_check(direct: Effect, pvalue: float, effect_se: float) -> Check:
    """`direct` is X's clearest effect in the source at equal Z and V, which surrogacy rules out."""
    bars = zip(SURROGACY_P, MOVE, strict=True)
    return graded(
        CheckKind.SURROGACY,
        level_of(*(pvalue < p and abs(direct.estimate) > size * effect_se for p, size in bars)),
        "assumption: X acts only through V",
        f"direct {direct.estimate:+.3g}, p {pvalue:.1g}",
        f"p ≥ {SURROGACY_P[0]}",
        f"Surrogacy fails in the source: at equal Z and V, {direct.contrast} goes with a change of "
        f"{direct.estimate:+.3g} in Y.",
        "Add the surrogates that carry that, or leave out `assume`, since the source has X.",
        direct=direct.estimate,
        pvalue=pvalue,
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
        CheckKind.SAME_EFFECT,
        level_of(pvalue < AGREEMENT),
        "assumption: same effect",
        f"own {own.estimate:+.3g}, p {pvalue:.1g}",
        f"p ≥ {AGREEMENT}",
        f"The target's own outcomes give an effect of {own.estimate:+.3g}, but the estimate "
        f"carried over from the source is {carried.estimate:+.3g}, so {cause}.",
        "Add the surrogates that carry its effect, or use assume='nothing'.",
        own=own.estimate,
        carried=carried.estimate,
        pvalue=pvalue,
    )
