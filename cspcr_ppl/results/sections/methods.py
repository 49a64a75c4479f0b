"""A methods paragraph and a results sentence for a paper, true of the options that were used."""

from cspcr_ppl.diagnostics.verdict import CheckKind
from cspcr_ppl.results import wording
from cspcr_ppl.results.notes import NoteKind
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import answer, arms, populations
from cspcr_ppl.results.sections.assumptions import filled_rows, unclustered_table
from cspcr_ppl.stats.tuning import FEATURE_SHARES

REFERENCE = (
    "Xu, Huang, Hong, Li and Liu (2024). Covariate Shift Corrected Conditional Randomization Test. "
    "NeurIPS 2024. arXiv:2405.19231."
)
_CSPCR = (
    "the covariate shift corrected Pearson chi-squared conditional randomization test "
    "(csPCR; Xu et al., 2024)"
)
_PCR = "Pearson chi-squared conditional randomization test"
_PUBLISHED = {
    "algorithm1": f"Algorithm 1 of {_CSPCR}",
    "algorithm2": f"Algorithm 2, with a control variate, of {_CSPCR}",
    "is": f"importance resampling followed by the {_PCR}, a baseline of Xu et al. (2024)",
    "pcr": f"the {_PCR}, a baseline of Xu et al. (2024) that does not correct for covariate shift",
}
_CAUSAL = "A causal reading also requires that there is no unmeasured confounding."
_HELD = {"x": "treatment", "z": "confounders", "v": "surrogates"}
_AVERAGES = {
    "overlap": "with the treatment's conditional variance as weight",
    "all": "over the whole target",
    "treated": "over those who had each treatment other than the baseline",
}
_MOST_NAMES = 30


def methods(result: ResultRecord) -> str:
    by_rows = result.options.get("reference") == "rows"
    sentences = [
        *_hypothesis(result),
        *wording.scoring(result),
        *(_by_rows(result) if by_rows else _by_models(result)),
        *_effect(result),
        *_sites(result),
        *_missing(result),
        *_assumption_check(result),
        f"We used cspcr-ppl {result.versions['cspcr-ppl']}, with seed {result.seed} and a "
        f"significance level of {result.alpha:g}.",
    ]
    return " ".join(sentences)


def findings(result: ResultRecord) -> str:
    """The results sentence, which carries the verdict with it."""
    flagged = "; ".join(f"{check.name}, {check.value}" for check in result.diagnostics.findings)
    if answer.is_unreliable(result):
        return f"The diagnostics judged the test unreliable ({flagged}), so we draw no conclusion."
    given = ", given the confounders" if result.columns["z"] else ""
    sentences = [
        f"We found {'' if answer.rejects(result) else 'no '}evidence that "
        f"{wording.name(result, 'x')} is associated with {wording.tested_outcome(result)} in "
        f"{wording.population(result)}{given} ({wording.p_text(result.pvalue, result.alpha)})."
    ]
    if shape := answer.shape(result):
        sentences.append(shape)
    if result.effects:
        sizes = wording.joined([f"{wording.size(e)} for {e.contrast}" for e in result.effects])
        sentences.append(f"The estimated effect was {sizes}, covering {wording.coverage(result)}.")
    if len(result.effects) == 1 and (means := arms.sentence(result.effects[0])):
        sentences.append(means)
    if (shared := result.diagnostics.assumption) is not None:
        sentences.append(
            "The test for a difference between the populations in the outcome's conditional "
            f"distribution gave {wording.p_text(shared.pvalue)}."
        )
    if flagged:
        sentences.append(f"The diagnostics advised caution ({flagged}).")
    return " ".join(sentences)


def _hypothesis(result: ResultRecord) -> list[str]:
    z, v = (wording.named(result.columns[role], _MOST_NAMES) for role in "zv")
    confounders = "confounders" if len(result.columns["z"]) > 1 else "confounder"
    given = f", given the {confounders} {z}" if z else ""
    null = f"{wording.name(result, 'x')} is independent of {wording.name(result, 'y')}"
    if "event" in result.columns:
        null = f"{wording.name(result, 'x')} is unrelated to {wording.outcome(result)}"
    source, target = (populations.used(result, side) for side in ("source", "target"))
    units = "clusters" if "cluster" in result.columns else "observations"
    if plain := unclustered_table(result):
        only = wording.only_table_with(result, "cluster")
        units = f"the {only}'s clusters and the {plain}'s observations"
    if result.method == "pcr":
        return [
            f"We tested the hypothesis that {null} in the source (n = {source:,}){given}.",
            f"We assumed that {units} are independent. {_CAUSAL}",
        ]
    count = "" if target is None else f" (n = {target:,})"
    held = wording.joined([words for role, words in _HELD.items() if result.columns[role]])
    surrogates = "surrogates" if len(result.columns["v"]) > 1 else "a surrogate"
    helped = f", with {v} as {surrogates} for the outcome" if v else ""
    tested = f"We tested the hypothesis that {null} in the target population{count}{given}."
    if wording.assumed(result) == "nothing":
        return [
            tested,
            f"Outcomes were known for {result.rows['tested']:,} of its rows{helped}. A regression "
            f"from a source population (n = {source:,}) served only as a predictor.",
            f"We assumed that outcomes were known at random given the {held}, and that {units} are "
            f"independent. {_CAUSAL}",
        ]
    surrogacy = ""
    if wording.assumed(result) == "surrogacy":
        held = wording.joined([_HELD[role] for role in "zv" if result.columns[role]])
        surrogacy = "that the treatment acts on the outcome only through the surrogates, "
    return [
        tested,
        f"Outcomes came from a source population (n = {source:,}){helped}.",
        f"We assumed {surrogacy}that the outcome's distribution given the {held} is the same in "
        f"both populations, and that {units} are independent. {_CAUSAL}",
    ]


def _by_rows(result: ResultRecord) -> list[str]:
    options = result.options
    terms = "were linear in each column"
    if result.setup.terms_searched:
        terms = "held linear terms, and any curves, steps and products that a forward search chose"
    if result.setup.own_terms:
        terms += f", with {' + '.join(result.setup.own_terms)} added"
    where, whose = "in the source", "the source's"
    if wording.assumed(result) == "nothing":
        where, whose = "to the rows with an outcome", "their"
    sentences = [
        f"We used a doubly robust extension of {_CSPCR}.",
        f"It averages an outcome regression, fitted {where}, over the target's rows, and "
        f"corrects that with {whose} residuals, weighted by a regularised density ratio.",
        f"The regressions {terms}.",
    ]
    if options["learner"] != "default":
        sentences.append(f"Cross-fitted predictions from {options['learner']} were a further term.")
    sentences += [*_weighting(result), *_sampling(result), *_contrasts(result)]
    if wording.notes_of(result, NoteKind.CLIPPED):
        sentences.append("Extreme outcomes were clipped for the test, but not for the effect.")
    variance = "sandwich standard errors (HC2) over both samples"
    if "cluster" in result.columns:
        variance = f"standard errors that are robust to {_clustering(result, ' (CR2)')}"
    return [*sentences, f"Inference used {variance}, with Satterthwaite degrees of freedom."]


def _clustering(result: ResultRecord, correction: str = "") -> str:
    text = f"clustering by {wording.sampling_column(result, 'cluster')}{correction}"
    only = wording.only_table_with(result, "cluster")
    return f"{text} in the {only} only" if only else text


def _by_models(result: ResultRecord) -> list[str]:
    test = _PUBLISHED.get(result.method, f"an extension of {_CSPCR}")
    sentences = [f"We used {test}.", *_weighting(result), _models(result), *_sampling(result)]
    if "cluster" in result.columns:
        sentences.append(f"The variance allowed for {_clustering(result)}.")
    if result.components:
        sentences += _contrasts(result)
        if "event" not in result.columns:
            sentences.append("For the test, outcomes were clipped at 3 sd about their fitted mean.")
    else:
        sentences.append(_labels(result))
    for check in wording.checks_of(result, CheckKind.ROWS_KEPT):
        sentences.append(f"Resampling kept {check.facts['count']} of {check.facts['n_rows']} rows.")
    control = result.options.get("control_variate")
    if result.method == "default" and control == "learned":
        learner = result.options["learner"]
        model = "model of the outcome" if learner == "default" else learner
        sentences.append(f"A cross-fitted {model} served as a control variate.")
        if result.components:
            sentences.append("The weights were adjusted to balance its terms.")
    elif control not in (None, "V's label"):
        sentences.append(f"The control variate was our own ({control}).")
    return sentences


def _models(result: ResultRecord) -> str:
    described = {side: wording.model(result, side) for side in result.models}
    if result.method == "pcr":  # It has no use for the other factors.
        described = {"source": wording.model(result, "source", "x")}
    if len(set(described.values())) == 1:
        models = next(iter(described.values()))
    else:
        models = "; ".join(f"in the {side}, {text}" for side, text in described.items())
    if len(result.diagnostics.variance_shares) == 1:
        error = "were treated as exact"
    elif wording.checks_of(result, CheckKind.ESTIMATION_ERROR):
        error = "had only part of their estimation error included in the p-value"
    else:
        error = "had their posterior uncertainty included in the p-value"
    return f"The covariate models ({models}) {error}."


def _labels(result: ResultRecord) -> str:
    options = result.options
    own, labels = options["score"] not in ("default", "sign"), options["n_labels"]
    score = "the product of treatment and outcome"
    if own:
        score = f"a score of our own ({options['score']})"
    elif result.method == "default":
        score = "the product of the treatment and the centred outcome"
    return (
        f"Each row was ranked by {score} among {labels * options['label_size'] - 1:,} counterfeit "
        f"treatments, and the ranks were grouped into {labels} labels."
    )


def _weighting(result: ResultRecord) -> list[str]:
    keeps = "; this leaves the null hypothesis unchanged."
    tilted = "treatment and confounders" if result.columns["z"] else "treatment"
    by_rows = result.options.get("reference") == "rows"
    sentences = {
        "full": ["The source was weighted to the whole target."],
        "overlap": [
            "The test used overlap weights, which favour covariate values that are common in both "
            f"populations{keeps}"
        ],
        "surrogate": [f"The test kept the source's distribution of the {tilted}{keeps}"],
        "custom": ["The source was weighted by a density ratio that we supplied."],
        "none": [],
    }[result.options["weights"]]
    if not by_rows and (ratio := result.options["z_ratio"]):
        origin = "a classifier" if ratio == "EstimatedRatio" else f"a function of our own ({ratio})"
        sentences.append(f"The confounders' density ratio came from {origin}.")
    return sentences


def _sampling(result: ResultRecord) -> list[str]:
    sentences = []
    if weighted := wording.tables_with(result, "row_weights"):
        text = f"We applied the survey weights in {wording.sampling_column(result, 'row_weights')}"
        if only := wording.only_table_with(result, "row_weights"):
            text += f" to the {only}"
        if "target" in weighted:
            text += ", so the hypothesis and the effect are those of the weighted target"
        sentences.append(f"{text}.")
    if "event" in result.columns:
        sentences.append(
            f"Censored times (event indicator {wording.name(result, 'event')}) were handled by a "
            "doubly robust transformation, with Cox models for the event and for censoring, "
            "assuming that censoring is independent of the event time given the covariates."
        )
    return sentences


def _contrasts(result: ResultRecord) -> list[str]:
    count = result.options.get("categories", 1)
    kinds = [part.kind for part in result.components[: len(result.components) // count]]
    modifiers = len({part.column for part in result.components if part.kind == "interaction"})
    trends = kinds.count("trend")
    tried = ["a trend in the treatment" if trends == 1 else f"{trends} contrasts of its categories"]
    several = len(result.columns["x"]) > 1
    if several:
        tried = [f"{trends} uncorrelated trends in the treatments"]
    if "curve" in kinds:
        tried.append("their curves and products" if several else "a curve")
    if modifiers:
        many = f"interactions with {modifiers} confounder terms"
        tried.append(many if modifiers > 1 else "an interaction with a confounder")
    tried += [f"a trend in the outcome's {kind}" for kind in FEATURE_SHARES if kind in kinds]
    each = [
        f"That was done for each of {count} categories of the outcome, with Šidák's correction."
    ]
    if len(kinds) == 1:
        return [f"The two-sided test was of {tried[0]}.", *each[: count > 1]]
    shares = [sum(c.share for c in result.components if c.kind == k) for k in dict.fromkeys(kinds)]
    text = f"One p-value, by Šidák's correction, joined two-sided tests of {wording.joined(tried)}"
    if len(shares) > 1:
        text += f", which took {wording.joined([f'{s:.0%}' for s in shares])} of the level"
    return [f"{text}.", *each[: count > 1]]


def _effect(result: ResultRecord) -> list[str]:
    if not result.effects:
        return []
    effect, adjusted = result.effects[0], bool(result.columns["z"])
    mean = "restricted mean survival time" if "event" in result.columns else "the mean outcome"
    measure = f"difference in {mean} between treatments"
    if result.setup.effect_is_slope:
        measure = f"slope of {mean} on the treatment"
    text = f"The effect is the target's {measure}"
    if adjusted:
        text += (
            f" at equal confounders, averaged {_AVERAGES[result.options.get('average', 'overlap')]}"
        )
    if len(result.columns["x"]) > 1:
        text += ", for each treatment with the others held fixed"
    sentences = [f"{text}."]
    if effect.mean is not None:
        ratio = "" if effect.ratio is None else ", and their ratio's interval from its logarithm"
        sentences.append(f"Each arm's mean came from calibrated propensity weights{ratio}.")
    if result.by_group:
        sentences.append(
            f"We estimated it within groups of {result.by_group[0].column!r}, and compared those "
            "by a Wald test."
        )
    if effect.covered < 1 - 1e-9:
        never = "" if effect.mean is None else ", or where an arm was all but impossible,"
        sentences.append(
            f"Any part of the target where the source had less than a fifth of its density{never} "
            f"was down-weighted, and the effect covers {wording.coverage(result)}."
        )
    return sentences


def _sites(result: ResultRecord) -> list[str]:
    if not result.sites:
        return []
    return [
        f"We predicted the effect in each of {len(result.sites[0].errors):,} sites "
        f"({wording.name(result, 'sites')}) from the other sites, and estimated the errors' "
        "variance beyond chance by the Paule–Mandel method. Taking the target for one more site, "
        "we added that to the variance, and used two degrees of freedom fewer than the sites."
    ]


def _missing(result: ResultRecord) -> list[str]:
    sentences = []
    lost = [
        f"{count:,} {side} {'rows' if count > 1 else 'row'} {reason}"
        for side in ("source", "target")
        if populations.used(result, side) is not None
        for reason, count in populations.losses(result, side, "an outcome").items()
    ]
    if lost:
        sentences.append(f"The test left out {wording.joined(lost)}.")
    if result.rows.get("source rows without Y") and wording.assumed(result) != "nothing":
        sentences.append("Outcomes were assumed to be missing at random, given the covariates.")
    if filled := filled_rows(result):
        sentences.append(
            f"Missing confounders or surrogates in {filled:,} rows were filled and marked by "
            "indicators. Assuming that they were missing at random, we corrected for the hidden "
            "values by linear regression imputation within each population."
        )
    return sentences


def _assumption_check(result: ResultRecord) -> list[str]:
    if result.method == "pcr" or wording.assumed(result) == "nothing":
        return []
    shared = result.diagnostics.assumption
    if shared is None:
        return ["The assumption of a shared outcome distribution was not checked."]
    return [
        f"The target's own {shared.n_target:,} outcomes did not enter the test; we used them to "
        "check the assumption of a shared outcome distribution."
    ]
