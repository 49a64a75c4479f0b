"""How much likelier a row's columns are in the target than in the source, by a classifier."""

import numpy as np

from cspcr_ppl.learners.selection import search_rows, select_logistic
from cspcr_ppl.learners.terms import Dictionary, evaluate
from cspcr_ppl.runtime.arrays import pick_rows, side_by_side
from cspcr_ppl.stats.logistic import shrunken_logistic

_ROWS_A_LINE = 100
_LARGEST_LOG_RATIO = 12.0


def classified_log_ratio(
    dictionary: Dictionary, columns: np.ndarray, in_target: np.ndarray
) -> np.ndarray:
    """log p_target − log p_source of the dictionary's `columns`, at each of its rows.

    Unless the columns are few, their lines too must earn their place, which keeps the noise low.
    So must those that describe whole clusters.
    """
    sides = np.flatnonzero(~in_target), np.flatnonzero(in_target)
    # Each table is sampled apart, so that a small one does not vanish beside a large one.
    rows = np.concatenate([side[search_rows(side, 1)] for side in sides])
    few = len(columns) * _ROWS_A_LINE <= min(map(len, sides))
    lines = columns[~dictionary.coarse[columns]] if few else columns[:0]
    free = np.setdiff1d(columns, lines)
    labels = 1.0 * in_target[rows]
    design = side_by_side(np.ones((len(rows), 1)), dictionary.line_values(rows, lines))
    terms = select_logistic(dictionary, rows, labels, design, columns, free_lines=free)
    values = evaluate(terms, dictionary.columns)
    slopes = shrunken_logistic(side_by_side(design, pick_rows(values, rows)), labels)
    level, of_lines, of_terms = np.split(slopes, [1, design.shape[1]])
    logit = level + dictionary.line_values(slice(None), lines) @ of_lines + values @ of_terms
    prior = np.log(labels.sum() / (1 - labels).sum())
    return np.clip(logit - prior, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
