"""Forward selection of terms. It draws nothing, so no seed can change what it finds.

Each round scans all candidates roughly, then compares a shortlist exactly. A term joins while it
does better than the best of its kind would by chance. The bar is low on purpose: a needless term
costs one degree of freedom, and a missed one can bias a test.
"""

import math

import numpy as np

from cspcr_ppl.learners.candidates import Candidate, Scan
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.growing import Growing
from cspcr_ppl.learners.products import Products
from cspcr_ppl.learners.terms import Term, evaluate
from cspcr_ppl.runtime.arrays import Matrix, pick_rows, spread_rows, standardise
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.logistic import shrunken_logistic, working_response
from cspcr_ppl.stats.projection import Projection

# These bound the time that a search takes.
_MOST_ROWS = 60_000
_MOST_CELLS = 4_000_000
_MOST_BENT = 40  # columns of a wide table that may have curves and products
_MOST_MULTIPLIED = 100  # columns whose shapes a deep search tries
_ROUNDS, _DEEP_ROUNDS = 12, 30
_LOGISTIC_ROUNDS = 3


def search_room(n_rows: int) -> int:
    """The most terms that one search may add."""
    return min(tuning.MOST_TERMS, n_rows // tuning.ROWS_A_TERM)


def search_rows(rows: np.ndarray, width: int) -> slice | np.ndarray:
    """The places in `rows` that a search uses. Terms that so many rows miss are negligible."""
    most = min(max(_MOST_CELLS // (width + 1), 5000), _MOST_ROWS)
    return spread_rows(len(rows), most)


def searched_rows(rows: np.ndarray, width: int, responses: int, deep: int) -> slice | np.ndarray:
    """Those of `select_terms`, given `width` terms. A `deep` search multiplies so many columns."""
    return search_rows(rows, width + 20 * responses + 10 * deep)


def select_terms(
    dictionary: Dictionary,
    rows: np.ndarray,
    responses: np.ndarray,
    given: Matrix,
    columns: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    chosen: list[Term] | None = None,
    free_lines: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    deep: int = 0,
) -> list[Term]:
    """The further terms that any of the responses follows.

    Parameters
    ----------
    rows : (n,) array
        The places of the rows in the dictionary.
    responses, given : (n, responses) and (n, k) arrays
        `given` has the terms that are in the regression already, with the intercept.
    columns : array of int
        The dictionary's columns that terms may be made of.
    chosen : list of terms, optional
        Terms among `given` that may be parents of products.
    free_lines : array of int, optional
        Columns whose lines are not among `given`, and so are candidates too.
    noise : (responses,) array, optional
        Variance to add to each response's own, so that terms far smaller than it are ignored.
    deep : int
        If not 0, any chosen term may be multiplied by a new shape, and this many terms may join.
    """
    some = searched_rows(rows, given.shape[1], responses.shape[1], len(columns) if deep else 0)
    rows, responses = rows[some], pick_rows(responses, some)
    given = pick_rows(given, some)
    weights = None if weights is None else weights[some] / weights[some].mean()
    columns = columns[dictionary.varies[columns]]
    free = np.array([] if free_lines is None else free_lines, dtype=int)
    if not len(columns) + len(free):
        return []
    clusters = None if dictionary.clusters is None else dictionary.clusters[rows]
    fit = Growing(given, weights, responses, noise, clusters, bool(deep))
    scan = Scan(
        dictionary,
        rows,
        fit.weights,
        _most_relevant(dictionary, rows, responses, columns),
    )
    products = (
        Products(scan, _most_relevant(dictionary, rows, responses, columns, _MOST_MULTIPLIED))
        if deep
        else None
    )
    lines = dictionary.line_values(rows, free)
    room = deep or search_room(len(rows))
    selected: list[Term] = []
    for _ in range(_DEEP_ROUNDS if deep else _ROUNDS):
        residuals = fit.scaled_residuals()
        if not len(residuals):
            break
        candidates = scan.shortlist(residuals, (chosen or []) + selected)
        if products:
            candidates += products.shortlist(residuals, (chosen or []) + selected)
        if len(free):
            promising = free[np.argsort(-np.abs(residuals @ lines).max(axis=0))[: 2 * _MOST_BENT]]
            bar = 2 * math.log(len(free) + 1)
            candidates += [Candidate((dictionary.lines[k],), bar) for k in promising]
        added = fit.add_best(candidates, scan, room - len(selected))
        selected += added
        if not added:
            break
    return selected


def select_logistic(
    dictionary: Dictionary,
    rows: np.ndarray,
    labels: np.ndarray,
    given: Matrix,
    columns: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    chosen: list[Term] | None = None,
    free_lines: np.ndarray | None = None,
) -> list[Term]:
    """As `select_terms`, for the log odds of labels in {0, 1}: by score tests about each fit."""
    some = search_rows(rows, given.shape[1])
    rows, labels, given = rows[some], labels[some], pick_rows(given, some)
    weights = None if weights is None else weights[some]
    selected: list[Term] = []
    design, slopes = given, None
    for _ in range(_LOGISTIC_ROUNDS):
        if selected:
            design = np.hstack([given, evaluate(selected, dictionary.columns[rows])])
        slopes = shrunken_logistic(design, labels, weights, slopes)
        working, variance = working_response(design @ slopes, labels)
        more = select_terms(
            dictionary,
            rows,
            working[:, None],
            design,
            columns,
            weights=variance if weights is None else variance * weights,
            chosen=(chosen or []) + selected,
            free_lines=free_lines,
        )
        selected += more
        if not more or len(selected) >= search_room(len(rows)):
            break
    return selected


def searched_regression(
    dictionary: Dictionary,
    responses: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray | None = None,
    rows_a_line: int = tuning.ROWS_A_LINE,
) -> Projection:
    """On the lines of the `columns`, if there are rows enough, and the terms that a search adds."""
    rows = np.arange(len(responses))
    lines, free = (
        (columns, None) if rows_a_line * len(columns) <= len(rows) else (rows[:0], columns)
    )
    given = np.c_[np.ones(len(rows)), dictionary.line_values(slice(None), lines)]
    terms = select_terms(
        dictionary, rows, responses, given, columns, weights=weights, free_lines=free
    )
    return Projection(np.hstack([given, evaluate(terms, dictionary.columns)]), weights)


def _most_relevant(
    dictionary: Dictionary,
    rows: np.ndarray,
    responses: np.ndarray,
    columns: np.ndarray,
    most: int = _MOST_BENT,
) -> np.ndarray:
    """In a wide table, the columns whose level or square goes most with a response."""
    if len(columns) <= most:
        return columns
    lines, targets = dictionary.line_values(rows, columns), standardise(responses)[0].T
    relevance = np.zeros((len(targets), len(columns)))
    for _ in ("the level", "its square"):
        lines -= lines.mean(axis=0)
        spread = np.einsum("ij,ij->j", lines, lines)
        relevance += (targets @ lines) ** 2 / np.maximum(spread, 1e-9 * len(rows))
        lines *= lines
    relevance = relevance.max(axis=0)
    return np.sort(columns[np.argsort(-relevance)[:most]])
