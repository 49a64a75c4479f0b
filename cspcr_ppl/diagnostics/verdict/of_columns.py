"""Checks of the columns' values: rare ones, missing ones, and those that others determine."""

import itertools
from collections.abc import Mapping

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.collinearity import closest_column, made_from_x
from cspcr_ppl.diagnostics.missing_values import code_piles, may_have_codes, spell_code
from cspcr_ppl.diagnostics.verdict import RAREST, Check, CheckKind, above, below, graded, level_of
from cspcr_ppl.runtime.spelling import quoted

MISSING = 0.1
V_GAPS = 0.5, 0.9
# A model that is not exactly right leaves more of a discrete X's variance, so it needs more left.
UNEXPLAINED = {"continuous": (0.05, 0.01), "discrete": (0.2, 0.08)}
_MOST_DISCRETE = 10
_SORTED_CELLS = 100_000  # at once


def rarity_check(column: str, count: int) -> Check:
    """`count` rows differ from the column's most common value."""
    return graded(
        CheckKind.RARE_VALUES,
        below(count, RAREST),
        f"rarer values of {column!r}",
        f"{count} rows",
        f"≥ {RAREST[0]}",
        f"Only {count} rows differ from the usual value of {column!r}, too few for the p-value's "
        "normal limit.",
        "Add rows, or use an exact test.",
        column=column,
        count=count,
    )


def one_sign_check() -> Check:
    return graded(
        CheckKind.ONE_SIGN,
        "unreliable",
        "signs of Y",
        "one",
        "both",
        "Y never changes sign, so the score y · x ranks by X alone and the p-value says nothing "
        "about Y.",
        "Centre Y, or use the default test.",
    )


def variation_check(data: Data, unexplained: float) -> Check:
    """`unexplained` is the share of X's variance that Z leaves."""
    few = len(np.unique(data.x[:5000])) <= _MOST_DISCRETE
    thresholds = UNEXPLAINED["discrete" if few else "continuous"]
    level = below(unexplained, thresholds)
    closest = None if level == "ok" else closest_column(data, data.x)
    return graded(
        CheckKind.X_GIVEN_Z,
        level,
        "variance of X left by Z",
        f"{min(unexplained, 1):.0%}",
        f"≥ {thresholds[0]:.0%}",
        f"Z, above all {closest!r}, all but determines {data.schema.x.names[0]!r}, so few rows "
        "differ in X at equal Z and the result rests on the form of the models.",
        "Take out of Z any column that X is set by or made from.",
        share=unexplained,
        column=closest,
    )


def derived_checks(data: Data) -> list[Check]:
    """A finding for a column of Z that is a function of X, or X times another column."""
    if (made := made_from_x(data)) is None:
        return []
    (column, times), x = made, data.schema.x.names[0]
    form = f"a function of {x!r}" if times is None else f"{x!r} times {times!r}"
    check = graded(
        CheckKind.Z_FROM_X,
        "unreliable",
        "Z made from X",
        repr(column),
        "none",
        f"Column {column!r} of Z is {form}, so holding it fixed changes the question.",
        "Take it out of Z: the test looks for curves and interactions itself, and terms=[...] adds "
        "others.",
        column=column,
        times=times,
    )
    return [check]


def code_checks(columns: Mapping[str, np.ndarray], from_table: bool = True) -> list[Check]:
    """A finding for each column that seems to hold codes for missing."""
    checks = []
    for _, alike in itertools.groupby(columns, key=lambda name: len(columns[name])):
        names = list(alike)
        step = max(1, _SORTED_CELLS // len(columns[names[0]]))
        for some in (names[start : start + step] for start in range(0, len(names), step)):
            suspects = itertools.compress(
                some, may_have_codes(np.array([columns[k] for k in some]))
            )
            checks += [_code_check(name, columns[name], from_table) for name in suspects]
    return [check for check in checks if check is not None]


def _code_check(column: str, values: np.ndarray, from_table: bool) -> Check | None:
    """A finding that names the column and its codes, or None if it seems to have none."""
    known = values[np.isfinite(values)]
    if not (piles := code_piles(known)):
        return None
    codes = sorted(code for pile in piles for code in pile.codes)
    count, rest = sum(pile.n_rows for pile in piles), np.setdiff1d(known, codes)
    shown = [spell_code(code) for code in codes]
    remedy = f"give na_values={{{column!r}: [{', '.join(shown)}]}} (--na on the command line)"
    remedy = remedy if from_table else "leave those rows out, and fit the models again"
    return graded(
        CheckKind.MISSING_CODES,
        level_of(True, any(pile.remote for pile in piles)),
        f"missing-value codes in {column}",
        f"{', '.join(shown)} in {count} {'rows' if count > 1 else 'row'}",
        "none",
        f"Column {quoted(column)} has {' or '.join(shown)} in {count} of {len(known)} rows, apart "
        f"from its other values ({rest[0]:.4g} to {rest[-1]:.4g}), and the test took that as a "
        "real value.",
        f"If it means missing, {remedy}.",
        column=column,
        codes=codes,
        count=count,
    )


def missing_check(population: str, share: float, could_keep: bool) -> Check:
    """`could_keep` says that some of the rows have their X."""
    keep = (
        "Use missing='indicate' (--missing indicate) to keep those with gaps in Z or V, or leave "
        "out sparse columns."
    )
    return graded(
        CheckKind.ROWS_LEFT_OUT,
        level_of(share > MISSING),
        f"{population} rows left out",
        f"{share:.1%}",
        f"≤ {MISSING:.0%}",
        f"{share:.0%} of the {population} rows have a missing X, Z or V, and the result is only "
        "for complete rows.",
        keep if could_keep else "Fill in X where it can be found.",
        population=population,
        share=share,
    )


def lost_outcomes_check(column: str, share: float) -> Check:
    return graded(
        CheckKind.LOST_OUTCOMES,
        level_of(share > MISSING),
        "source rows without Y",
        f"{share:.1%}",
        f"≤ {MISSING:.0%}",
        f"{share:.0%} of the source's complete rows have no {column!r}. The result holds only if, "
        "at equal X, Z and V, losing it is unrelated to its value.",
        "Add to Z or V the columns that explain the loss.",
        column=column,
        share=share,
    )


def gap_checks(population: str, rows: Data) -> list[Check]:
    """The effect through a column of V that is mostly missing rests on its imputation."""
    gaps = rows.sampling.gaps
    shares = {name: gaps[name].mean() for name in rows.schema.v.names if name in gaps}
    if not any(shares.values()):
        return []
    column, share = max(shares.items(), key=lambda pair: pair[1])
    check = graded(
        CheckKind.GAPS_IN_V,
        above(share, V_GAPS),
        f"gaps in the {population}'s V",
        f"{share:.0%}",
        f"≤ {V_GAPS[0]:.0%}",
        f"Column {column!r} is missing in {share:.0%} of the {population}, so what X does "
        "through it is mostly imputed.",
        "Compare with missing='drop', or leave the column out.",
        population=population,
        column=column,
        share=share,
    )
    return [check]
