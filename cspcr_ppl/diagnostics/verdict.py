"""The thresholds, and the advice for each finding."""

import math

from cspcr_ppl.diagnostics.assumption import Assumption
from cspcr_ppl.diagnostics.fit import Misfit, ModelFit
from cspcr_ppl.diagnostics.posterior import Convergence
from cspcr_ppl.diagnostics.record import LEVELS, Check
from cspcr_ppl.diagnostics.weights import Overlap, Weights
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.runtime.spelling import listing

# Each pair is the threshold for "caution", then that for "unreliable".
ESS = 50, 20
UNSEEN = 0.06, 0.15
PARETO_K = 0.7
MEAN_WEIGHT = 1.25, 2.0
RAREST = 15, 5
MISSING = 0.1
OUTSIDE = 0.2, 0.6
CURVATURE = 0.5, 0.2
ASSUMPTION_P, ASSUMPTION_SIZE = (0.01, 0.001), (0.05, 0.15)
MISFIT_P = 0.005, 1e-4
MISFIT_SIZE = {
    "location": (0.1, 0.5),
    "scale": (math.log(1.1), math.log(1.5)),
    "shape": (0.1, 0.6),
    "tail": (0.005, 0.05),
    "trend": (0.08, 0.25),
    "spread": (0.1, 0.4),
    "slope": (0.0, 0.08),  # It is the effect under test, so no size of it is a trifle.
}


def graded(
    name: str, value: str, threshold: str, caution: bool, unreliable: bool, advice: str
) -> Check:
    level = LEVELS[2 if unreliable else int(caution)]
    return Check(name, value, threshold, level, "" if level == "ok" else advice)


def _remedy(weights: Weights, overlap: Overlap | None, kind: str) -> str:
    z_is_the_cause = weights.ess_without_z > 1.5 * weights.ess and (
        overlap is None or overlap.unseen_without_z < UNSEEN[1]
    )
    if kind == "full" and z_is_the_cause:
        return (
            "Z's factor is the cause: the default test with weights='surrogate' does without it "
            f"(an ESS of about {weights.ess_without_z:.0f})."
        )
    return "Add labelled rows like the target's, or narrow the target to where the source has rows."


def size_check(weights: Weights, overlap: Overlap | None, kind: str) -> Check:
    return graded(
        "effective sample size",
        f"{weights.ess:.0f} of {weights.n_rows}",
        f"≥ {ESS[0]}",
        weights.ess < ESS[0],
        weights.ess < ESS[1],
        f"The rows count for only {weights.ess:.0f}, too few for the p-value's normal limit. "
        + _remedy(weights, overlap, kind),
    )


def overlap_check(weights: Weights, overlap: Overlap, kind: str) -> Check:
    return graded(
        "target beyond the source",
        f"{overlap.unseen:.1%}",
        f"≤ {UNSEEN[0]:.0%}",
        overlap.unseen > UNSEEN[0],
        overlap.unseen > UNSEEN[1],
        f"{overlap.unseen:.0%} of the target lies where the source has no rows, and no "
        f"weighting can see it. {_remedy(weights, overlap, kind)}",
    )


def weight_checks(weights: Weights, overlap: Overlap | None, kind: str) -> list[Check]:
    remedy, k, ess = _remedy(weights, overlap, kind), weights.pareto_k, weights.ess
    # A steep tail among weights that are all moderate is harmless.
    heavy = k is not None and k > PARETO_K and weights.largest > 5
    off = abs(math.log(weights.mean)) * (abs(weights.mean - 1) > 4 * weights.mean_error)
    checks = [
        size_check(weights, overlap, kind),
        graded(
            "Pareto k",
            "not applicable" if k is None else f"{k:.2f}",
            f"≤ {PARETO_K} if any weight > 5",
            heavy,
            heavy and ess < ESS[0],
            f"The weights have a heavy tail, so their variance is underestimated. {remedy}",
        ),
        graded(
            "mean weight",
            f"{weights.mean:.2f} ± {weights.mean_error:.2g}",
            f"within ×{MEAN_WEIGHT[0]} or 4 se of 1",
            off > math.log(MEAN_WEIGHT[0]),
            off > math.log(MEAN_WEIGHT[1]),
            f"The weights average {weights.mean:.2g}, not 1: the source's model or the ratio is "
            "wrong, or part of the target has no source rows. Check both.",
        ),
    ]
    if overlap is not None:
        checks.append(overlap_check(weights, overlap, kind))
    if weights.n_zero:
        checks.append(
            graded(
                "rows of weight zero",
                f"{weights.n_zero} of {weights.n_rows}",
                "≤ 50%",
                weights.n_zero > weights.n_rows / 2,
                False,
                "The target rules out most of the source's rows. Check that its model means to.",
            )
        )
    return checks


def range_check(column: str, share: float) -> Check:
    return graded(
        "ranges of X and Z",
        f"{share:.0%} outside",
        f"≤ {OUTSIDE[0]:.0%}",
        share > OUTSIDE[0],
        share > OUTSIDE[1],
        f"In column {column!r}, {share:.0%} of one population lies outside the other's range, so "
        "the test rests on extrapolation. Keep only the rows in the range that both cover.",
    )


def rarity_check(column: str, count: int) -> Check:
    """`count` rows differ from the column's most common value."""
    return graded(
        f"rarer values of {column!r}",
        f"{count} rows",
        f"≥ {RAREST[0]}",
        count < RAREST[0],
        count < RAREST[1],
        f"Only {count} rows differ from the usual value of {column!r}, too few for the p-value's "
        "normal limit. Add rows, or use an exact test.",
    )


def _misfit_level(misfit: Misfit) -> int:
    """A misfit must be both significant and large, so that big data does not flag trifles."""
    bars = zip(MISFIT_P, MISFIT_SIZE[misfit.kind], strict=True)
    return sum(misfit.pvalue < p and abs(misfit.size) > size for p, size in bars)


def _urgency(misfit: Misfit) -> tuple[int, int, float]:
    """A wrong slope shows as a trend too, and either upsets the rest, so the cause comes first."""
    level = _misfit_level(misfit)
    return level, {"slope": 2, "trend": 1}.get(misfit.kind, 0) if level else 0, -misfit.pvalue


def _describe(misfit: Misfit) -> tuple[str, str]:
    size = misfit.size
    return {
        "location": (f"its residuals average {size:+.2f} sd", "Fit it to these rows"),
        "scale": (
            f"its residuals' sd is {math.exp(size):.2f} times the model's",
            "Fit it to these rows",
        ),
        "shape": (
            "its residuals have another shape",
            "Transform the column or change its distribution",
        ),
        "tail": (
            f"{size:.1%} more rows than expected are outliers",
            "Transform the column or give it heavier tails",
        ),
        "trend": (
            f"its residuals follow {misfit.against!r} (correlation {size:+.2f})",
            "Add that term or change the link, or use a family such as Linear(terms='auto')",
        ),
        "slope": (
            f"it gives {misfit.against!r} a {'smaller' if size > 0 else 'larger'} slope than the "
            f"rows do (partial correlation {size:+.2f}), and that is the effect under test",
            "Fit that slope to these rows, under a wide prior",
        ),
        "spread": (
            f"its residuals' spread follows {misfit.against!r} (correlation {size:+.2f})",
            "Transform the column, or let its scale vary in a NumPyro model",
        ),
    }[misfit.kind]


def fit_checks(fits: list[ModelFit]) -> list[Check]:
    """One check for each factor: that of its worst column."""
    groups: dict[str, list[tuple[Misfit, str]]] = {}
    for fit in fits:
        name = f"{fit.population} {TITLES[fit.factor]}"
        groups.setdefault(name, []).extend((misfit, fit.column) for misfit in fit.misfits)
    checks = []
    for name, found in groups.items():
        worst, column = max(found, key=lambda pair: _urgency(pair[0]))
        level, (problem, remedy) = _misfit_level(worst), _describe(worst)
        trifle = MISFIT_SIZE[worst.kind][0]
        checks.append(
            graded(
                f"fit of {name}",
                f"{worst.kind} {worst.size:+.2f}, p {worst.pvalue:.1g}",
                f"within ±{trifle:.2g} or " * bool(trifle) + f"p ≥ {MISFIT_P[0]}",
                level > 0,
                level > 1,
                f"The {name} model does not fit column {column!r}: {problem}. {remedy}. "
                "The default test with reference='rows' does not rest on it.",
            )
        )
    return checks


def fit_notes(fits: list[ModelFit]) -> list[str]:
    """For a test that the misfit cannot bias."""
    poor = [fit for fit in fits if any(map(_misfit_level, fit.misfits))]
    if not poor:
        return []
    columns = listing(list(dict.fromkeys(fit.column for fit in poor)), 4)
    return [f"The families fit {columns} only roughly, which this p-value does not rest on."]


def convergence_checks(fits: list[Convergence]) -> list[Check]:
    """Those that are not ok, or else the one that comes closest."""
    fits = sorted(fits, key=lambda fit: (-(fit.rhat or 0), fit.curvature or 0))
    checks = [check for fit in fits if (check := _convergence_check(fit))]
    return [check for check in checks if check.level != "ok"] or checks[:1]


def _convergence_check(fit: Convergence) -> Check | None:
    name = f"{fit.population} {TITLES[fit.factor]}"
    if fit.curvature is not None:
        return graded(
            f"{fit.method} for {name}",
            f"curvature {fit.curvature:.2f}" + ("" if fit.converged else ", not converged"),
            f"≥ {CURVATURE[0]}",
            fit.curvature < CURVATURE[0] or not fit.converged,
            fit.curvature < CURVATURE[1],
            f"A Gaussian understates the posterior of the {name} model, or did not converge to "
            "it. Fit with method='nuts', or on more rows.",
        )
    if fit.n_draws is None:
        return None
    rhat, ess, divergences = fit.rhat or 1.0, fit.ess or fit.n_draws, fit.divergences or 0
    faults = {"have not mixed": rhat > 1.05, "are too few": ess < 100, "diverged": divergences > 0}
    found = " and ".join(fault for fault, present in faults.items() if present)
    return graded(
        f"draws for {name}",
        f"R-hat {rhat:.2f}, ESS {ess:.0f}, {divergences} div.",
        "≤ 1.05, ≥ 100, none",
        bool(found),
        rhat > 1.2 or ess < 15 or divergences > 0.05 * fit.n_draws,
        f"The draws of the {name} model {found}, so its uncertainty may be misjudged. "
        + ("Reparameterise it." if divergences else "Draw more."),
    )


def omitted_uncertainty_check(names: list[str]) -> Check:
    return Check(
        "estimation error",
        "left out",
        "included",
        "caution",
        f"The p-value treats the estimated {' and '.join(names)} as exact, so it may be too small. "
        "The default test, with models from `fit`, includes that error.",
    )


def posterior_share_check(shares: dict[str, float]) -> Check:
    fitted = {name: share for name, share in shares.items() if name != "sampling"}
    largest = max(fitted, key=lambda name: fitted[name])
    total, population = sum(fitted.values()), largest.split()[0].replace("shared", "pooled")
    return graded(
        "variance from the fits",
        f"{total:.0%}, most {largest}",
        "≤ 90%",
        total > 0.9,
        False,
        f"Nearly all the variance is the fitted models' uncertainty, most of it from the {largest} "
        f"model, so the p-value rests on that model. More unlabelled {population} rows would help.",
    )


def assumption_check(found: Assumption) -> Check:
    caution, unreliable = (
        found.pvalue < p and found.size > size
        for p, size in zip(ASSUMPTION_P, ASSUMPTION_SIZE, strict=True)
    )
    return graded(
        "assumption: same Y|X,Z,V",
        f"size {found.size:.2f}, p {found.pvalue:.1g}",
        f"size ≤ {ASSUMPTION_SIZE[0]} or p ≥ {ASSUMPTION_P[0]}",
        caution,
        unreliable,
        f"The covariate-shift assumption fails: at equal X, Z and V, the target's {found.n_target} "
        f"outcomes differ from the source's by {found.size:.2f} sd. Add the confounders or "
        "surrogates that explain this, or test on the target's own outcomes.",
    )


def uncovered_check(share: float) -> Check:
    return graded(
        "target in unseen categories",
        f"{share:.1%}",
        f"≤ {UNSEEN[0]:.0%}",
        share > UNSEEN[0],
        False,
        f"{share:.0%} of the target has a category that the source lacks, and the result "
        "says nothing of those rows. Merge that category with another, or add labelled rows.",
    )


def missing_check(population: str, share: float, could_keep: bool) -> Check:
    """`could_keep` says that some of the rows have their X."""
    keep = (
        "Use missing='indicate' (--missing indicate) to keep those with gaps in Z or V, or leave "
        "out sparse columns."
    )
    return graded(
        f"{population} rows left out",
        f"{share:.1%}",
        f"≤ {MISSING:.0%}",
        share > MISSING,
        False,
        f"{share:.0%} of the {population} rows have a missing X, Z or V, and the result is only "
        f"for complete rows. {keep if could_keep else 'Fill in X where it can be found.'}",
    )


def lost_outcomes_check(column: str, share: float) -> Check:
    return graded(
        "source rows without Y",
        f"{share:.1%}",
        f"≤ {MISSING:.0%}",
        share > MISSING,
        False,
        f"{share:.0%} of the source's complete rows have no {column!r}. The result holds only if, "
        "at equal X, Z and V, losing it is unrelated to its value. Add to Z or V the columns that "
        "explain the loss.",
    )
