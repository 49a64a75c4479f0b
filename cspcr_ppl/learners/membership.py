"""How much likelier a row's columns are in the target than in the source, by a classifier."""

import numpy as np

from cspcr_ppl.learners.selection import search_rows, select_logistic, shrunken_logistic
from cspcr_ppl.learners.terms import Dictionary, evaluate

_LARGEST_LOG_RATIO = 12.0


def classified_log_ratio(
    dictionary: Dictionary, columns: np.ndarray, in_target: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """log p_target − log p_source of the dictionary's `columns`, at each of its rows.

    Every term has to earn its place, lines too, so populations that are alike get a ratio of 1.
    """
    rows = search_rows(in_target, 1)
    labels, ones = 1.0 * in_target, np.ones((len(in_target), 1))
    # A small table must not vanish from a sample of a large one.
    if len(rows) < len(in_target):
        sides = np.flatnonzero(~in_target), np.flatnonzero(in_target)
        rows = np.concatenate([side[search_rows(side, 1)] for side in sides])
    labels, weights = labels[rows], weights[rows]
    terms = select_logistic(
        dictionary, rows, labels, ones[rows], columns, weights=weights, free_lines=columns
    )
    if not terms:
        return np.zeros(len(in_target))
    design = np.hstack([ones, evaluate(terms, dictionary.columns)])
    logit = design @ shrunken_logistic(design[rows], labels, weights)
    prior = np.log((weights @ labels) / (weights @ (1 - labels)))
    return np.clip(logit - prior, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
