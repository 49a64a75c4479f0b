"""A result in words: as text for a terminal, and as HTML."""

import math
import textwrap
from typing import Any

from cspcr_ppl.data.spelling import listing
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.stats.effects import Effect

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
    if value < 1e-300:
        return "p < 1e-300"
    return f"p = {value:.2g}" if value < 0.01 else f"p = {value:.3g}"


def conclusion(result: ResultRecord) -> str:
    """The answer in words. Only the effect's interval gives a direction."""
    columns = result.columns
    pair = f"{columns['x'][0]!r} and {columns['y'][0]!r} are related"
    pair += " given Z" if columns["z"] else ""
    pair += f" in the {'source' if result.method == 'pcr' else 'target'} ({_pvalue(result.pvalue)})"
    if result.diagnostics.verdict == "unreliable":
        return f"This test cannot say whether {pair}: the p-value is unreliable."
    if result.pvalue >= result.alpha:
        return f"There is no evidence at the {result.alpha:g} level that {pair}."
    sentences = [f"At the {result.alpha:g} level, {pair}.", _shape(result), _direction(result)]
    return " ".join(filter(None, sentences))


def _shape(result: ResultRecord) -> str:
    """What the test found other than a steady trend."""
    found = sorted(
        (c for c in result.components if c.pvalue < result.alpha), key=lambda c: c.pvalue
    )
    shapes = [f"a curve in {result.columns['x'][0]!r}" for c in found if c.kind == "curve"]
    columns = list(dict.fromkeys(c.column for c in found if c.kind == "interaction"))
    if columns:
        shapes.append(f"an interaction with {listing(columns, 3)}")
    if not shapes:
        return ""
    if any(component.kind == "trend" for component in found):
        return f"Beside a trend, there is {' and '.join(shapes)}."
    return f"The evidence is for {' and '.join(shapes)}, not for a steady trend."


def _direction(result: ResultRecord) -> str:
    clear = [effect for effect in result.effects if effect.low > 0 or effect.high < 0]
    if not clear:
        return "The average effect could have either sign." if result.effects else ""
    best = max(clear, key=lambda effect: abs(effect.estimate) / max(effect.se, 1e-300))
    side = "larger" if best.estimate > 0 else "smaller"
    where = "On average"
    if best.covered < 0.9:
        where = f"In the {best.covered:.0%} of the target that the source covers"
    return f"{where}, {best.contrast} goes with {side} {result.columns['y'][0]!r}: {_size(best)}."


def _size(effect: Effect) -> str:
    """To the second digit of the standard error."""
    digits = 1 - math.floor(math.log10(effect.se)) if effect.se > 0 else 3
    style = f"+.{max(digits, 0)}f" if -6 <= digits <= 6 else "+.3g"
    return f"{effect.estimate:{style}} (95% interval {effect.low:{style}} to {effect.high:{style}})"


def _effect_facts(result: ResultRecord) -> list[tuple[str, str]]:
    return [
        (
            "effect",
            f"{_size(effect)} for {effect.contrast}; covers {effect.covered:.0%} of the target",
        )
        for effect in result.effects
    ]


def _percentages(shares: dict[str, float]) -> str:
    return ", ".join(f"{name} {round(100 * share)}%" for name, share in shares.items())


def facts(result: ResultRecord) -> list[tuple[str, str]]:
    """The figures that have no threshold."""
    found, options = result.diagnostics, result.options
    weights, control = found.weights, found.control
    best = max(found.direction, key=lambda part: abs(part.effect))
    shares = " ".join(f"{share:.2f}" for share in best.shares[:10])
    weighted = "" if options["weights"] == "none" else f", {options['weights']} weights"
    weighted += ", on the target's rows" * (options.get("reference") == "rows")
    lines = {
        "test": f"{_METHODS[result.method]}{weighted}, {weights.n_rows:,} rows, seed {result.seed}"
    }
    if result.components:
        by_kind: dict[str, float] = {}
        for part in result.components:
            by_kind[part.kind] = min(part.pvalue, by_kind.get(part.kind, 1.0))
        shown = (f"{kind} {_pvalue(pvalue)}" for kind, pvalue in by_kind.items())
        lines["contrasts"] = f"{', '.join(shown)} (each adjusted for the others)"
    else:
        lines["statistic"] = (
            f"U = {result.statistic:.4g}, {_pvalue(result.pvalue)} "
            f"(plug-in {_pvalue(result.pvalue_plugin)})"
        )
        lines["labels"] = (
            f"top less bottom {best.effect:+.3f} [{best.effect_low:+.3f}, {best.effect_high:+.3f}] "
            f"for {best.contrast}; shares {shares}{' …' * (len(best.shares) > 10)}"
        )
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
        widest = max(found.balance, key=lambda gap: abs(gap.before))
        after = max(abs(gap.after) for gap in found.balance)
        # Results without a `reference` measured both gaps against the tilted target.
        other = (
            "target" if "reference" in options or result.method != "default" else "tilted target"
        )
        lines["balance"] = (
            f"source and {other} differ by up to {abs(widest.before):.2f} sd ({widest.column!r}); "
            f"weighted and tilted, by {after:.2f}"
        )
    if len(found.variance_shares) > 1:
        lines["variance"] = _percentages(found.variance_shares)
    if control.variance_removed is not None:
        fit = "" if control.learner_r2 is None else f"; out-of-fold R² {control.learner_r2:.2f}"
        lines["control"] = f"removed {round(100 * control.variance_removed)}% of the variance{fit}"
    if found.sensitivity:
        lines["sensitivity"] = _sensitivity(result)
    return _effect_facts(result) + list(lines.items())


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
