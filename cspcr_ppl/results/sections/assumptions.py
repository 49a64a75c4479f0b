"""What a result assumes, and what the data could say about each assumption."""

from dataclasses import dataclass

from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES
from cspcr_ppl.diagnostics.verdict import LEVELS, Check, CheckKind
from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import populations

IN_DOUBT, PASSED = "In doubt", "No breach found"
UNCHECKED, UNCHECKABLE = "Not checked", "Cannot be checked"
STATUSES = IN_DOUBT, PASSED, UNCHECKED, UNCHECKABLE

_OVERLAP_CHECKS = (
    CheckKind.EFFECTIVE_SIZE,
    CheckKind.BEYOND_SOURCE,
    CheckKind.RANGES,
    CheckKind.COVERAGE,
    CheckKind.PARETO_K,
)
_FORM_CHECKS = CheckKind.RICHER_TERMS, CheckKind.ROOM_FOR_TERMS, CheckKind.WIDE_Z


@dataclass(frozen=True)
class Premise:
    """`claim` is a clause. `evidence` is a few words, for where `detail` would not fit."""

    claim: str
    status: str
    detail: str
    evidence: str = ""


def assumptions(result: ResultRecord) -> list[Premise]:
    transported = result.method != "pcr"
    premises = [
        *(_carrying(result) if transported else []),
        _no_confounder(result),
        _independence(result),
        transported and _overlap(result),
        _form(result) if result.options.get("reference") == "rows" else _models(result),
        "event" in result.columns and _censoring(result),
        bool(result.rows.get("source rows without Y"))
        and wording.assumed(result) != "nothing"
        and _lost_outcomes(result),
        bool(filled_rows(result)) and _filled_gaps(),
    ]
    return [premise for premise in premises if premise]


def filled_rows(result: ResultRecord) -> int:
    return sum(result.rows.get(f"{side} rows filled", 0) for side in ("source", "target"))


def _judged(claim: str, checks: list[Check], detail: str) -> Premise:
    failed = [check for check in checks if check.level != "ok"]
    if not failed:
        return Premise(claim, PASSED if checks else UNCHECKED, detail)
    worst = max(failed, key=lambda check: LEVELS.index(check.level))
    return Premise(claim, IN_DOUBT, f"{detail} A check failed: {worst.name}, {worst.value}.")


def _carrying(result: ResultRecord) -> list[Premise]:
    """What lets the rows with an outcome speak for the target."""
    if wording.assumed(result) == "nothing":
        return [_known_at_random(result)]
    if wording.assumed(result) == "surrogacy":
        return [_only_through_v(result), _shared_outcome(result, "zv")]
    if result.sites:
        return [_one_more_site(result)]
    return [_shared_outcome(result, "xzv")]


def _one_more_site(result: ResultRecord) -> Premise:
    return _judged(
        f"the target differs no more than the sites in {wording.name(result, 'sites')} do",
        wording.checks_of(result, CheckKind.SAME_OUTCOME, CheckKind.SAME_EFFECT),
        f"This is the main assumption. The effect on {wording.name(result, 'y')} of "
        "like rows may vary between sites, and the target is taken for one more of them. A way in "
        "which it differs from them all goes unseen.",
    )


def _known_at_random(result: ResultRecord) -> Premise:
    return Premise(
        "the target's outcomes are known at random",
        UNCHECKABLE,
        f"{wording.name(result, 'y')} is known in {result.rows['tested']:,} of its rows. At equal "
        f"{wording.letters(result)}, having it must be unrelated to its value. Nothing is assumed "
        "of the source.",
    )


def _only_through_v(result: ResultRecord) -> Premise:
    x, y = wording.name(result, "x"), wording.name(result, "y")
    claim, checks = (
        f"{x} acts on {y} only through V",
        wording.checks_of(result, CheckKind.SURROGACY),
    )
    detail = (
        f"At equal {wording.letters(result, 'zv')}, {x} must say nothing more about {y}. A direct "
        f"effect breaks that, and so does anything unrecorded that moves both V and {y}."
    )
    if not checks:
        return Premise(
            claim, UNCHECKABLE, f"{detail} The source has no variation in {x} to check it."
        )
    return _judged(claim, checks, f"{detail} It was checked in the source.")


def _shared_outcome(result: ResultRecord, roles: str) -> Premise:
    y, given = wording.name(result, "y"), wording.letters(result, roles)
    claim = f"{y} given {given} is the same in both populations"
    meaning = (
        f"This is the main assumption. The populations may differ in {given}, but like rows must "
        "have like outcomes."
    )
    if not result.columns["v"]:
        meaning += " With no surrogates, the source's relation is simply carried over."
    shared = result.diagnostics.assumption
    if any(check.level != "ok" for check in wording.checks_of(result, CheckKind.BACKING)):
        remark = "The finding comes only from holding V fixed, as it would if this failed."
        return Premise(claim, IN_DOUBT, f"{meaning} {remark}")
    if shared is None:
        needs = f"Checking it takes at least {MIN_OUTCOMES} of the target's own outcomes."
        if result.rows.get("target rows with Y", 0) >= MIN_OUTCOMES:
            needs = "The target's own outcomes could not be compared with the source's."
        return Premise(claim, UNCHECKED, f"{meaning} {needs}")
    p = wording.p_text(shared.pvalue)
    compared = (
        f"{meaning} The target's {shared.n_target:,} outcomes were compared with those of like "
        f"rows in the source. The clearest difference is {shared.size:.2f} residual sd ({p})"
    )
    evidence = f"{shared.n_target:,} target outcomes, {p}"
    checks = wording.checks_of(result, CheckKind.SAME_OUTCOME, CheckKind.SAME_EFFECT)
    failed = [check.kind for check in checks if check.level != "ok"]
    if failed == [CheckKind.SAME_EFFECT]:
        remark = "Those outcomes give another effect than the one that is carried over."
        return Premise(claim, IN_DOUBT, f"{compared}. {remark}", "the target's own effect differs")
    if failed:
        return Premise(claim, IN_DOUBT, f"{compared}.", evidence)
    if shared.pvalue < 0.05:  # To call that "no breach found" beside its p-value would mislead.
        remark = "which is a sign of a breach, though too weak or small to change the verdict."
        return Premise(claim, IN_DOUBT, f"{compared}, {remark}", f"a weak sign in {evidence}")
    return Premise(claim, PASSED, f"{compared}. The check can miss a breach.", evidence)


def _no_confounder(result: ResultRecord) -> Premise:
    x, y = wording.name(result, "x"), wording.name(result, "y")
    needs = f"Z must hold every common cause of {x} and {y}, and nothing that {x} causes."
    if not result.columns["z"]:
        needs = f"No confounders were given, so {x} and {y} must have no common cause."
    return Premise(
        "no confounder is missing",
        UNCHECKABLE,
        f"{needs} Otherwise a relation need not be causal, and a cause may be hidden. "
        f"Randomising {x} removes confounding.",
    )


def unclustered_table(result: ResultRecord) -> str | None:
    """The population whose rows were used without clusters, while the other's have them."""
    only = wording.only_table_with(result, "cluster")
    if only == "source":
        return None if populations.used(result, "target") is None else "target"
    return only and "source"


def _independence(result: ResultRecord) -> Premise:
    if "cluster" in result.columns:
        column = wording.sampling_column(result, "cluster")
        claim, rows = f"the clusters in {column} are independent", "Rows"
        if plain := unclustered_table(result):
            only = wording.only_table_with(result, "cluster")
            claim = f"the {only}'s clusters in {column} and the {plain}'s rows are independent"
            rows = f"The {only}'s rows"
        detail = (
            f"{rows} with the same {column} may be related in any way, and other rows must not be."
        )
        return Premise(claim, UNCHECKABLE, detail)
    detail = "If rows share a school, a clinic or a family, the p-value may be too small."
    if result.options.get("reference") == "rows":
        detail += " Name that column with the option cluster."
    return Premise("rows are independent", UNCHECKABLE, detail)


def _overlap(result: ResultRecord) -> Premise:
    diagnostics = result.diagnostics
    needs, claim = (
        "The source needs rows like the target's. Once weighted, its",
        "the populations overlap",
    )
    if wording.assumed(result) == "nothing":
        needs = "Every kind of target row needs some with an outcome. Once weighted, those"
        claim = "outcomes are known throughout the target"
    detail = f"{needs} {diagnostics.weights.n_rows:,} rows count for {diagnostics.ess:,.0f}."
    if result.effects:
        detail += f" The effect describes {wording.coverage(result)}."
    return _judged(claim, wording.checks_of(result, *_OVERLAP_CHECKS), detail)


def _form(result: ResultRecord) -> Premise:
    return _judged(
        "the regressions are flexible enough",
        wording.checks_of(result, *_FORM_CHECKS),
        "They must follow the curves and interactions that matter. The trend was tested again "
        "with more terms, to see whether it moves.",
    )


def _models(result: ResultRecord) -> Premise:
    claim = "the covariate models are right"
    if result.options["weights"] == "custom":
        claim = "the covariate models and the ratio are right"
    fits = wording.checks_of(result, CheckKind.MODEL_FIT)
    titles = wording.joined([check.facts["model"] for check in fits])
    detail = "The p-value rests on them."
    detail += f" These were compared with their rows: {titles}." if fits else ""
    premise = _judged(claim, fits + wording.checks_of(result, CheckKind.MEAN_WEIGHT), detail)
    needs_target = result.method != "pcr" and (
        result.columns["v"] or result.options["weights"] != "surrogate"
    )
    if needs_target and not any(fit.population == "target" for fit in result.diagnostics.model_fit):
        detail = f"{premise.detail} The target's model had no rows to be compared with."
        if premise.status == IN_DOUBT:
            return Premise(claim, IN_DOUBT, detail)
        return Premise(claim, UNCHECKED, detail, "no rows to check the target's")
    return premise


def _censoring(result: ResultRecord) -> Premise:
    return Premise(
        "censoring is unrelated to the event time",
        UNCHECKABLE,
        f"At equal {wording.letters(result)}, rows whose follow-up ended early must have had the "
        "same outlook as those that stayed.",
    )


def _lost_outcomes(result: ResultRecord) -> Premise:
    return Premise(
        "outcomes are missing at random",
        UNCHECKABLE,
        f"{wording.name(result, 'y')} is missing in {result.rows['source rows without Y']:,} of "
        f"the source's rows. At equal {wording.letters(result)}, losing it must be unrelated to "
        "its value.",
    )


def _filled_gaps() -> Premise:
    return Premise(
        "gaps in Z and V are missing at random",
        UNCHECKABLE,
        "They were filled and marked, and what they hide was predicted from each population's "
        "other rows. So a hidden value must go with the other columns as the known ones do.",
    )
