"""A result in words: as text for a terminal, and as HTML."""

import textwrap
from typing import Any

from cspcr_ppl.results.record import ResultRecord

_WIDTH = 100
_METHODS = {
    "default": "csPCR",
    "algorithm1": "Algorithm 1 as published",
    "algorithm2": "Algorithm 2 as published",
    "is": "importance resampling, then PCR",
    "pcr": "PCR on the source alone",
}


class _Text(str):
    """Shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def _pvalue(value: float) -> str:
    return (
        "p < 1e-300"
        if value < 1e-300
        else f"p = {value:.2g}"
        if value < 0.01
        else f"p = {value:.3g}"
    )


def conclusion(result: ResultRecord) -> str:
    columns = result.columns
    pair = f"{columns['x'][0]!r} and {columns['y'][0]!r} are related"
    pair += " given Z" if columns["z"] else ""
    pair += f" in the {'source' if result.method == 'pcr' else 'target'} ({_pvalue(result.pvalue)})"
    if result.diagnostics.verdict == "unreliable":
        return f"This test cannot say whether {pair}: the p-value is unreliable."
    if result.pvalue >= result.alpha:
        return f"There is no evidence at the {result.alpha:g} level that {pair}."
    best = max(result.diagnostics.direction, key=lambda found: abs(found.effect))
    way = ""
    if result.options["score"] == "default" and best.effect_low * best.effect_high > 0:
        side = "larger" if best.effect > 0 else "smaller"
        way = f" Rows with {best.contrast} tend to have {side} {columns['y'][0]!r}."
    return f"At the {result.alpha:g} level, {pair}.{way}"


def _percentages(shares: dict[str, float]) -> str:
    return ", ".join(f"{name} {round(100 * share)}%" for name, share in shares.items())


def facts(result: ResultRecord) -> list[tuple[str, str]]:
    """The figures that have no threshold."""
    found, options = result.diagnostics, result.options
    weights, control = found.weights, found.control
    best = max(found.direction, key=lambda part: abs(part.effect))
    shares = " ".join(f"{share:.2f}" for share in best.shares[:10])
    weighted = "" if options["weights"] == "none" else f", {options['weights']} weights"
    lines = {
        "test": f"{_METHODS[result.method]}{weighted}, {weights.n_rows:,} rows, seed {result.seed}",
        "statistic": f"U = {result.statistic:.4g}, {_pvalue(result.pvalue)} "
        f"(plug-in {_pvalue(result.pvalue_plugin)})",
        "direction": f"{best.effect:+.3f} [{best.effect_low:+.3f}, {best.effect_high:+.3f}] for "
        f"{best.contrast}; label shares {shares}{' …' * (len(best.shares) > 10)}",
    }
    if any(weights.factor_shares.values()):
        top, interval = weights.influential[0], found.ess_interval
        parts = [f"row {top.row} has {top.share:.0%} of the variance"]
        if len(weights.factor_shares) > 1:
            by_role = {role.upper(): share for role, share in weights.factor_shares.items()}
            parts.insert(0, f"spread from {_percentages(by_role)}")
        if interval:
            parts.append(f"ESS {interval[0]:.0f} to {interval[1]:.0f} (90%)")
        lines["weights"] = "; ".join(parts)
    if found.balance:
        before, after = (
            max(abs(getattr(b, k)) for b in found.balance) for k in ("before", "after")
        )
        lines["balance"] = f"largest gap {before:.2f} sd before weighting, {after:.2f} after"
    if len(found.variance_shares) > 1:
        lines["variance"] = _percentages(found.variance_shares)
    if control.variance_removed is not None:
        fit = "" if control.learner_r2 is None else f"; out-of-fold R² {control.learner_r2:.2f}"
        lines["control"] = f"removed {round(100 * control.variance_removed)}% of the variance{fit}"
    if found.sensitivity:
        lines["sensitivity"] = _sensitivity(result)
    return list(lines.items())


def _sensitivity(result: ResultRecord) -> str:
    tips = [(c.tipping_point, c.column) for c in result.diagnostics.sensitivity if c.tipping_point]
    if not tips:
        return "the conclusion holds if the target's X→V slope is off by up to 0.5 sd"
    shift, column = min(tips, key=lambda tip: abs(tip[0]))
    return f"the conclusion changes if the target's X→{column!r} slope is off by {shift:+.2g} sd"


def summary_text(result: ResultRecord) -> str:
    found = result.diagnostics
    lines = [*textwrap.wrap(conclusion(result), _WIDTH), f"Verdict: {found.verdict}"]
    said: set[str] = set()
    for finding in found.findings:  # findings with one cause share a remedy, which is said once
        problem, *remedies = finding.advice.split(". ")
        fresh = [remedy for remedy in remedies if remedy not in said]
        said.update(remedies)
        lines += _hanging(f"  {finding.level}: ", ". ".join([problem, *fresh]).rstrip(".") + ".", 4)
    lines.append("")
    for name, text in facts(result):
        lines += _hanging(f"{name:<13}", text, 13)
    table = [("check", "value", "wanted", "")]
    table += [(check.name, check.value, check.threshold, check.level) for check in found.checks]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
    if result.notes:
        lines += ["", *textwrap.wrap(" ".join(result.notes), _WIDTH)]
    return _Text("\n".join(lines))


def _hanging(head: str, text: str, indent: int) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=head, subsequent_indent=" " * indent)


def render_template(name: str, result: ResultRecord, **more: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cspcr_ppl.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    words = {"conclusion": conclusion(result), "facts": facts(result)}
    return environment.get_template(name).render(
        result=result, diagnostics=result.diagnostics, **words, **more
    )
