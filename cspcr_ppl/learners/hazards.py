"""Cox models of the event and of censoring that find their own terms."""

import itertools

import numpy as np

from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import select_terms
from cspcr_ppl.learners.terms import Term, evaluate
from cspcr_ppl.runtime.arrays import standardise
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.survival import Cox, Exits, Hazard, relative_risk

_MOST_CHANGING = 8  # columns whose slopes may change between periods
_ROUNDS = 2


def fit_hazards(
    exits: Exits, dictionary: Dictionary, leading: np.ndarray, weights: np.ndarray
) -> tuple[Hazard, Hazard]:
    """The hazards of the event and of censoring. `leading` has the columns of X and V.

    A term that matters to one goes into both, since bias needs both to lack it.
    """
    kinds = exits.event, exits.censored
    columns = np.arange(dictionary.columns.shape[1])
    few = (len(columns) - len(leading)) * tuning.ROWS_A_HELPER_TERM <= min(map(np.sum, kinds))
    lines, free = (columns, None) if few else (leading, np.setdiff1d(columns, leading))
    start = dictionary.line_values(slice(None), lines)
    models = [Cox(exits, happened, weights, 0, exits.n_ticks) for happened in kinds]

    terms: list[Term] = []
    for last in [False] * _ROUNDS + [True]:
        design = np.hstack([start, standardise(evaluate(terms, dictionary.columns))[0]])
        ridge, zero = np.full(design.shape[1], tuning.HAZARD_RIDGE), np.zeros(len(design))
        log_risks = [model.fit(design, ridge, zero) for model in models]
        if last:
            break
        further: list[Term] = []
        for model, log_risk in zip(models, log_risks, strict=True):
            given = np.c_[np.ones(len(design)), design, evaluate(further, dictionary.columns)]
            further += _further_terms(model, log_risk, dictionary, given, terms + further, free)
        if not further:
            break
        terms += further

    changing = dictionary.line_values(slice(None), leading[:_MOST_CHANGING])
    event, censoring = (
        _by_period(exits, happened, weights, log_risk, changing)
        for happened, log_risk in zip(kinds, log_risks, strict=True)
    )
    return event, censoring


def _further_terms(
    model: Cox,
    log_risk: np.ndarray,
    dictionary: Dictionary,
    given: np.ndarray,
    chosen: list[Term],
    free: np.ndarray | None,
) -> list[Term]:
    """By score tests: each row's exits less those expected, as in a Poisson regression."""
    expected = model.expected(relative_risk(log_risk))
    variance = np.maximum(expected, tuning.LEAST_EXPECTED_EXITS * expected.mean())
    working = ((model.ended > 0) - expected) / variance
    rows, columns = np.arange(len(given)), np.arange(dictionary.columns.shape[1])
    return select_terms(
        dictionary,
        rows,
        working[:, None],
        given,
        columns,
        weights=variance * model.weights,
        chosen=chosen,
        free_lines=free,
    )


def _by_period(
    exits: Exits,
    happened: np.ndarray,
    weights: np.ndarray,
    log_risk: np.ndarray,
    changing: np.ndarray,
) -> Hazard:
    """Hazards are seldom proportional, so each period may rescale the risk and some slopes."""
    ticks = np.sort(exits.ticks[happened])
    count = int(np.clip(len(ticks) // tuning.EXITS_A_PERIOD, 1, tuning.MOST_PERIODS))
    edges = np.unique([*ticks[np.arange(count) * len(ticks) // count], exits.n_ticks])
    design = standardise(np.c_[log_risk, changing])[0]
    risks, curves = [], []
    for start, end in itertools.pairwise(edges):
        model, own = Cox(exits, happened, weights, start, end), log_risk
        if len(edges) > 2:
            own = model.fit(design, np.full(design.shape[1], tuning.HAZARD_RIDGE), log_risk)
        risks.append(relative_risk(own))
        curves.append(model.baseline(risks[-1]))
    return Hazard(np.array(risks), np.array(curves))
