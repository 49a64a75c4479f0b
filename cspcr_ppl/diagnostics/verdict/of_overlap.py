"""Checks that the source, once weighted, can stand for the target."""

import math

from cspcr_ppl.diagnostics.verdict import ESS, Check, CheckKind, above, below, graded, level_of
from cspcr_ppl.diagnostics.weights import Overlap, Weights

UNSEEN = 0.06, 0.15
PARETO_K = 0.7
MEAN_WEIGHT = 1.25, 2.0
OUTSIDE = 0.2, 0.6
COVERED = 0.35, 0.1

_ADD_OR_NARROW = (
    "Add labelled rows like the target's, or narrow the target to where the source has rows."
)


def _remedy(weights: Weights, overlap: Overlap | None, weighting: str) -> str:
    z_is_the_cause = weights.ess_without_z > 1.5 * weights.ess and (
        overlap is None or overlap.unseen_without_z < UNSEEN[1]
    )
    if weighting == "full" and z_is_the_cause:
        return (
            "Z's factor is the cause: the default test with weights='surrogate' does without it "
            f"(an ESS of about {weights.ess_without_z:.0f})."
        )
    return _ADD_OR_NARROW


def size_check(weights: Weights, overlap: Overlap | None, weighting: str) -> Check:
    return graded(
        CheckKind.EFFECTIVE_SIZE,
        below(weights.ess, ESS),
        "effective sample size",
        f"{weights.ess:.0f} of {weights.n_rows}",
        f"≥ {ESS[0]}",
        f"The rows count for only {weights.ess:.0f}, too few for the p-value's normal limit.",
        _remedy(weights, overlap, weighting),
        ess=weights.ess,
        n_rows=weights.n_rows,
    )


def overlap_check(weights: Weights, overlap: Overlap, weighting: str) -> Check:
    return graded(
        CheckKind.BEYOND_SOURCE,
        above(overlap.unseen, UNSEEN),
        "target beyond the source",
        f"{overlap.unseen:.1%}",
        f"≤ {UNSEEN[0]:.0%}",
        f"{overlap.unseen:.0%} of the target lies where the source has no rows, and no "
        "weighting can see it.",
        _remedy(weights, overlap, weighting),
        share=overlap.unseen,
    )


def weight_checks(weights: Weights, overlap: Overlap | None, weighting: str) -> list[Check]:
    """For a test that takes its weights as exact."""
    k = weights.pareto_k
    # A steep tail among weights that are all moderate is harmless.
    heavy = k is not None and k > PARETO_K and weights.largest > 5
    beyond_noise = abs(weights.mean - 1) > 4 * weights.mean_error
    checks = [
        size_check(weights, overlap, weighting),
        graded(
            CheckKind.PARETO_K,
            level_of(heavy, heavy and weights.ess < ESS[0]),
            "Pareto k",
            "not applicable" if k is None else f"{k:.2f}",
            f"≤ {PARETO_K} if any weight > 5",
            "The weights have a heavy tail, so their variance is underestimated.",
            _remedy(weights, overlap, weighting),
            k=k,
        ),
        graded(
            CheckKind.MEAN_WEIGHT,
            above(math.exp(abs(math.log(weights.mean))), MEAN_WEIGHT) if beyond_noise else "ok",
            "mean weight",
            f"{weights.mean:.2f} ± {weights.mean_error:.2g}",
            f"within ×{MEAN_WEIGHT[0]} or 4 se of 1",
            f"The weights average {weights.mean:.2g}, not 1: the source's model or the ratio is "
            "wrong, or part of the target has no source rows.",
            "Check both.",
            mean=weights.mean,
            se=weights.mean_error,
        ),
    ]
    if overlap is not None:
        checks.append(overlap_check(weights, overlap, weighting))
    if weights.n_zero:
        checks.append(_zero_weights_check(weights.n_zero, weights.n_rows))
    return checks


def _zero_weights_check(count: int, n_rows: int) -> Check:
    return graded(
        CheckKind.ZERO_WEIGHTS,
        level_of(count > n_rows / 2),
        "rows of weight zero",
        f"{count} of {n_rows}",
        "≤ 50%",
        "The target rules out most of the source's rows.",
        "Check that its model means to.",
        count=count,
        n_rows=n_rows,
    )


def range_check(column: str, share: float) -> Check:
    return graded(
        CheckKind.RANGES,
        above(share, OUTSIDE),
        "ranges of X and Z",
        f"{share:.0%} outside",
        f"≤ {OUTSIDE[0]:.0%}",
        f"In column {column!r}, {share:.0%} of one population lies outside the other's range, so "
        "the test rests on extrapolation.",
        "Keep only the rows in the range that both cover.",
        column=column,
        share=share,
    )


def coverage_check(covered: float) -> Check:
    return graded(
        CheckKind.COVERAGE,
        below(covered, COVERED),
        "share of the target covered",
        f"{covered:.0%}",
        f"≥ {COVERED[0]:.0%}",
        f"The source has enough rows like only {covered:.0%} of the target, and the result says "
        "little about the rest.",
        _ADD_OR_NARROW,
        share=covered,
    )


def uncovered_check(share: float) -> Check:
    return graded(
        CheckKind.UNSEEN_CATEGORIES,
        level_of(share > UNSEEN[0]),
        "target in unseen categories",
        f"{share:.1%}",
        f"≤ {UNSEEN[0]:.0%}",
        f"{share:.0%} of the target has a category that the source lacks, and the result "
        "says nothing of those rows.",
        "Merge that category with another, or add labelled rows.",
        share=share,
    )


def resampling_check(count: int, n_rows: int) -> Check:
    return graded(
        CheckKind.ROWS_KEPT,
        below(count, ESS),
        "rows kept",
        f"{count} of {n_rows}",
        f"≥ {ESS[0]}",
        f"Resampling kept only {count} rows.",
        "The default test uses them all.",
        count=count,
        n_rows=n_rows,
    )


def source_only_check() -> Check:
    return graded(
        CheckKind.SOURCE_ONLY,
        "caution",
        "population tested",
        "source",
        "target",
        "This baseline ignores the target, where X and Y may be related quite differently.",
        "Use the default test to ask about the target.",
    )
