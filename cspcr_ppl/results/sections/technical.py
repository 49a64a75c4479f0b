"""The technical checks and figures, for a reader who wants to know how the test ran."""

from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.wording import Table

_METHODS = {
    "default": "csPCR",
    "algorithm1": "Algorithm 1 as published",
    "algorithm2": "Algorithm 2 as published",
    "is": "importance resampling, then PCR",
    "pcr": "PCR on the source alone",
}


def checks(result: ResultRecord) -> Table:
    rows = [[c.name, c.value, c.threshold, c.level] for c in result.diagnostics.checks]
    return Table(["Check", "Value", "Wanted", "Level"], rows)


def facts(result: ResultRecord) -> list[tuple[str, str]]:
    """The figures that have no threshold."""
    texts = {
        "Test": _test(result),
        **({"Contrasts": _contrasts(result)} if result.components else _labels(result)),
        "Weights": _weights(result),
        "Balance": _balance(result),
        "Variance": _variance(result),
        "Outcome model": _outcome_model(result),
        "Sensitivity": _sensitivity(result),
        **{f"{side.capitalize()} model": wording.model(result, side) for side in result.models},
        "Options": "; ".join(f"{k} {v}" for k, v in result.options.items() if v is not None),
        "Versions": ", ".join(f"{name} {version}" for name, version in result.versions.items()),
    }
    return [(title, text) for title, text in texts.items() if text]


def _percentages(shares: dict[str, float]) -> str:
    return ", ".join(f"{name} {round(100 * share)}%" for name, share in shares.items())


def _test(result: ResultRecord) -> str:
    options = result.options
    weighted = "" if options["weights"] == "none" else f", {options['weights']} weights"
    if options.get("reference") == "rows":
        weighted += ", on the target's rows"
    return f"{_METHODS[result.method]}{weighted}. Seed {result.seed}."


def _contrasts(result: ResultRecord) -> str:
    by_kind: dict[str, float] = {}
    for part in result.components:
        by_kind[part.kind] = min(part.pvalue, by_kind.get(part.kind, 1.0))
    shown = ", ".join(f"{kind} {wording.p_text(p, result.alpha)}" for kind, p in by_kind.items())
    return f"{shown}. Each is adjusted for the others, and the test's p-value is the least."


def _labels(result: ResultRecord) -> dict[str, str]:
    best = max(result.diagnostics.direction, key=lambda part: abs(part.effect))
    shares = ", ".join(f"{share:.2f}" for share in best.shares[:10])
    if len(best.shares) > 10:
        shares += ", …"
    return {
        "Statistic": f"{result.statistic:.4g}, against a weighted sum of χ² variables.",
        "Labels": f"For {best.contrast}, the shares of low to high ranks are {shares}; under the "
        f"null they are equal. The top less the bottom is {best.effect:+.3f} (95% interval "
        f"{best.effect_low:+.3f} to {best.effect_high:+.3f}).",
    }


def _weights(result: ResultRecord) -> str:
    diagnostics, weights = result.diagnostics, result.diagnostics.weights
    if not any(weights.factor_shares.values()):
        return ""
    ends, top = diagnostics.ess_interval, weights.influential[0]
    text = f"The effective sample size is {diagnostics.ess:,.0f}"
    # Earlier releases stored intervals that were biased low, which those that miss it betray.
    if ends and ends[0] <= diagnostics.ess <= ends[1]:
        text += f" (90% interval {ends[0]:,.0f} to {ends[1]:,.0f})"
    if len(weights.factor_shares) > 1:
        by_role = {role.upper(): share for role, share in weights.factor_shares.items()}
        if result.options.get("reference") == "rows":  # One classifier weighs both X and Z.
            by_role = {wording.letters(result, "xz"): by_role.pop("Z"), **by_role}
        text += f". The weights' spread comes from {_percentages(by_role)}"
    return f"{text}. Row {top.row} gives {top.share:.0%} of the variance from the source's rows."


def _balance(result: ResultRecord) -> str:
    columns = result.diagnostics.balance
    if not columns:
        return ""
    widest, after = max(columns, key=lambda c: abs(c.before)), max(abs(c.after) for c in columns)
    # Results without a `reference` measured both differences against the tilted target.
    plain = "reference" in result.options or result.method != "default"
    return (
        f"The tested rows and the {'target' if plain else 'tilted target'} differ by up to "
        f"{abs(widest.before):.2f} sd ({widest.column!r}), and once weighted by {after:.2f}."
    )


def _variance(result: ResultRecord) -> str:
    shares = variance_shares(result)
    return f"It comes from {_percentages(shares)}." if len(shares) > 1 else ""


def variance_shares(result: ResultRecord) -> dict[str, float]:
    shares = result.diagnostics.variance_shares.items()
    return {"source rows" if name == "sampling" else name: share for name, share in shares}


def _outcome_model(result: ResultRecord) -> str:
    control = result.diagnostics.control
    if (removed := control.variance_removed) is None:
        return ""
    change = f"{'lowers' if removed >= 0 else 'raises'} the variance by {abs(removed):.0%}"
    fit = "" if control.learner_r2 is None else f" Out-of-sample R² is {control.learner_r2:z.2f}."
    return f"Against weighting alone, it {change}.{fit}"


def _sensitivity(result: ResultRecord) -> str:
    curves = result.diagnostics.sensitivity
    if not curves:
        return ""
    tips = [(curve.tipping_point, curve.column) for curve in curves if curve.tipping_point]
    if not tips:
        columns = wording.named([curve.column for curve in curves], 3)
        return (
            "The p-value stays on its side of the level if X's slope in the target, on any one of "
            f"{columns}, is off by up to 0.5 sd."
        )
    shift, column = min(tips, key=lambda tip: abs(tip[0]))
    return (
        f"The p-value crosses the level if X's slope on {column!r} in the target is off by "
        f"{shift:+.2g} sd."
    )
