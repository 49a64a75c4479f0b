"""Checks of the declared covariate models: their fit, their posteriors and their error."""

import math

from cspcr_ppl.diagnostics.fit import Misfit, ModelFit
from cspcr_ppl.diagnostics.pooling import Pooling
from cspcr_ppl.diagnostics.posterior import ENOUGH_DRAWS, MIXED_RHAT, Convergence
from cspcr_ppl.diagnostics.verdict import LEVELS, Check, CheckKind, graded, level_of
from cspcr_ppl.models.factor import JOINT_TITLE, TITLES
from cspcr_ppl.runtime.spelling import listing

CURVATURE = 0.5, 0.2
# Effects that share only an intercept have a correlation of 1/3 if half the rows are treated, and
# of 2/3 if four fifths are. A shared effect has one of 1, or a little less under a curved link.
POOLED_CORRELATION = 0.8
# A prior that gives this share pulls the estimated difference a third of the way to its own mean.
POOLED_PRIOR_SHARE = 1 / 3
_PARTS = (*TITLES.values(), JOINT_TITLE)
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


def severity(misfit: Misfit) -> int:
    """A misfit must be both significant and large, so that big data does not flag trifles."""
    bars = zip(MISFIT_P, MISFIT_SIZE[misfit.kind], strict=True)
    return sum(misfit.pvalue < p and abs(misfit.size) > size for p, size in bars)


def urgency(misfit: Misfit) -> tuple[int, int, float]:
    """A wrong slope shows as a trend too, and either upsets the rest, so the cause comes first."""
    level = severity(misfit)
    return level, {"slope": 2, "trend": 1}.get(misfit.kind, 0) if level else 0, -misfit.pvalue


def worst_misfit(fit: ModelFit) -> Misfit:
    return max(fit.misfits, key=urgency)


def _symptom_and_remedy(misfit: Misfit) -> tuple[str, str]:
    size = misfit.size
    return {
        "location": (f"its residuals average {size:+.2f} sd", "Fit it to these rows."),
        "scale": (
            f"its residuals' sd is {math.exp(size):.2f} times the model's",
            "Fit it to these rows.",
        ),
        "shape": (
            "its residuals have another shape",
            "Transform the column or change its distribution.",
        ),
        "tail": (
            f"{size:.1%} more rows than expected are outliers",
            "Transform the column or give it heavier tails.",
        ),
        "trend": (
            f"its residuals follow {misfit.against!r} (correlation {size:+.2f})",
            "Add that term or change the link, or use a family such as Linear(terms='auto').",
        ),
        "slope": (
            f"it gives {misfit.against!r} a {'smaller' if size > 0 else 'larger'} slope than the "
            f"rows do (partial correlation {size:+.2f}), and that is the effect under test",
            "Fit that slope to these rows, under a wide prior.",
        ),
        "spread": (
            f"its residuals' spread follows {misfit.against!r} (correlation {size:+.2f})",
            "Transform the column, or let its scale vary in a NumPyro model.",
        ),
    }[misfit.kind]


def fit_checks(fits: list[ModelFit]) -> list[Check]:
    """One check for each factor: that of its worst column."""
    by_model: dict[str, list[tuple[Misfit, str]]] = {}
    for fit in fits:
        model = f"{fit.population} {TITLES[fit.factor]}"
        by_model.setdefault(model, []).extend((misfit, fit.column) for misfit in fit.misfits)
    return [
        _fit_check(model, *max(misfits, key=lambda pair: urgency(pair[0])))
        for model, misfits in by_model.items()
    ]


def _fit_check(model: str, misfit: Misfit, column: str) -> Check:
    symptom, remedy = _symptom_and_remedy(misfit)
    wanted = f"p ≥ {MISFIT_P[0]}"
    if trifle := MISFIT_SIZE[misfit.kind][0]:
        wanted = f"within ±{trifle:.2g} or {wanted}"
    return graded(
        CheckKind.MODEL_FIT,
        LEVELS[severity(misfit)],
        f"fit of {model}",
        f"{misfit.kind} {misfit.size:+.2f}, p {misfit.pvalue:.1g}",
        wanted,
        f"The {model} model does not fit column {column!r}: {symptom}.",
        remedy,
        "The default test with reference='rows' does not rest on it.",
        model=model,
        column=column,
        **vars(misfit),
    )


def misfitted_columns(fits: list[ModelFit]) -> list[str]:
    """Those that would fail their check."""
    return list(dict.fromkeys(fit.column for fit in fits if any(map(severity, fit.misfits))))


def convergence_checks(fits: list[Convergence]) -> list[Check]:
    """Those that are not ok, or else the one that comes closest."""
    fits = sorted(fits, key=lambda fit: (-(fit.rhat or 0), fit.curvature or 0))
    checks = [check for fit in fits if (check := _convergence_check(fit))]
    return [check for check in checks if check.level != "ok"] or checks[:1]


def _convergence_check(fit: Convergence) -> Check | None:
    model = f"{fit.population} {TITLES[fit.factor]}"
    if fit.curvature is not None:
        return graded(
            CheckKind.CURVATURE,
            level_of(
                fit.curvature < CURVATURE[0] or not fit.converged, fit.curvature < CURVATURE[1]
            ),
            f"{fit.method} for {model}",
            f"curvature {fit.curvature:.2f}" + ("" if fit.converged else ", not converged"),
            f"≥ {CURVATURE[0]}",
            f"A Gaussian understates the posterior of the {model} model, or did not converge to "
            "it.",
            "Fit with method='nuts', or on more rows.",
            model=model,
            curvature=fit.curvature,
            converged=fit.converged,
        )
    if fit.n_draws is None:
        return None
    rhat, ess, divergences = fit.rhat or 1.0, fit.ess or fit.n_draws, fit.divergences or 0
    faults = {
        "have not mixed": rhat > MIXED_RHAT,
        "are too few": ess < ENOUGH_DRAWS,
        "diverged": divergences > 0,
    }
    symptoms = " and ".join(fault for fault, present in faults.items() if present)
    return graded(
        CheckKind.DRAWS,
        level_of(bool(symptoms), rhat > 1.2 or ess < 15 or divergences > 0.05 * fit.n_draws),
        f"draws for {model}",
        f"R-hat {rhat:.2f}, ESS {ess:.0f}, {divergences} div.",
        f"≤ {MIXED_RHAT}, ≥ {ENOUGH_DRAWS}, none",
        f"The draws of the {model} model {symptoms}, so its uncertainty may be misjudged.",
        _sampling_remedy(fit, rhat),
        model=model,
        rhat=rhat,
        ess=ess,
        divergences=divergences,
    )


def _sampling_remedy(fit: Convergence, rhat: float) -> str:
    if not fit.divergences:
        if rhat > 1.2:
            return "Draw more. If the chains stay apart, give priors that rule out the wrong modes."
        return "Draw more."
    smaller_steps = "with a higher target_accept_prob, such as 0.99"
    if fit.centred:
        return (
            f"Fit it {smaller_steps}, or reparameterise {listing(fit.centred)} with "
            "LocScaleReparam(0)."
        )
    return f"Fit it {smaller_steps}, or give its scales priors with lighter tails."


def pooling_check(pairs: list[Pooling]) -> Check:
    """For two models of V that were fitted together: of the pair of columns that is most pooled."""
    pooling = max(
        pairs,
        key=lambda p: max(p.correlation / POOLED_CORRELATION, p.prior_share / POOLED_PRIOR_SHARE),
    )
    tied = pooling.correlation > POOLED_CORRELATION
    how = f"the prior gives {pooling.prior_share:.0%} of what is known of their difference"
    if tied:
        how = f"their estimates have a correlation of {pooling.correlation:.2f}"
    return graded(
        CheckKind.POOLED_EFFECT,
        level_of(tied or pooling.prior_share > POOLED_PRIOR_SHARE),
        "pooling of X's effect on V",
        f"r {pooling.correlation:.2f}, prior {pooling.prior_share:.0%}",
        f"≤ {POOLED_CORRELATION}, ≤ {POOLED_PRIOR_SHARE:.0%}",
        f"The fit pools the two populations' effects of {pooling.x!r} on {pooling.v!r}: {how}. "
        "That assumes away the shift that the test corrects.",
        "Give each population its own effect and intercept under wide priors, as in "
        "`effect[population]`, and share the other parameters.",
        **vars(pooling),
    )


def omitted_uncertainty_check(models: list[str]) -> Check:
    return graded(
        CheckKind.ESTIMATION_ERROR,
        "caution",
        "estimation error",
        "left out",
        "included",
        f"The p-value treats the estimated {' and '.join(models)} as exact, so it may be too "
        "small.",
        "The default test, with models from `fit`, includes that error.",
        models=models,
    )


def posterior_share_check(shares: dict[str, float]) -> Check:
    """`shares` are of the variance: that of "sampling", and that of each model by its title."""
    fitted = {model: share for model, share in shares.items() if model != "sampling"}
    largest, total = max(fitted, key=lambda model: fitted[model]), sum(fitted.values())
    fitted_to = {f"{side} {t}": side for side in ("source", "target") for t in _PARTS}
    return graded(
        CheckKind.POSTERIOR_SHARE,
        level_of(total > 0.9),
        "variance from the fits",
        f"{total:.0%}, most {largest}",
        "≤ 90%",
        f"Nearly all the variance is the fitted models' uncertainty, most of it from the {largest} "
        "model, so the p-value rests on that model.",
        f"More unlabelled {fitted_to.get(largest, 'pooled')} rows would help.",
        share=total,
        model=largest,
    )
