"""How much likelier a row's columns are in the target than in the source, by a classifier."""

import numpy as np

from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import search_rows, select_logistic
from cspcr_ppl.runtime.arrays import combine, pick_rows, side_by_side
from cspcr_ppl.stats.logistic import shrunken_logistic

_LARGEST_LOG_RATIO = 12.0  # It only keeps weights finite; they are capped far below this.


def classified_log_ratio(
    dictionary: Dictionary, columns: np.ndarray, in_target: np.ndarray
) -> np.ndarray:
    """log p_target − log p_source of the dictionary's `columns`, at each of its rows.

    Even a column's line must earn its place, which keeps the noise low.
    """
    sides = np.flatnonzero(~in_target), np.flatnonzero(in_target)
    # Each table is sampled apart, so that a small one does not vanish beside a large one.
    rows = np.concatenate([side[search_rows(side, 1)] for side in sides])
    labels, intercept = 1.0 * in_target[rows], np.ones((len(rows), 1))
    terms = select_logistic(dictionary, rows, labels, intercept, columns, free_lines=columns)
    values = dictionary.matrix(terms)
    slopes = shrunken_logistic(side_by_side(intercept, pick_rows(values, rows)), labels)
    logit = slopes[0] + combine(values, slopes[1:])
    prior = np.log(labels.sum() / (1 - labels).sum())
    return np.clip(logit - prior, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
