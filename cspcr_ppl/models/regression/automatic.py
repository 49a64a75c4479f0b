"""The curves, steps and products that a family with `terms="auto"` adds to its columns."""

import numpy as np

from cspcr_ppl.data.data import Data, cluster_numbers
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import select_logistic, select_terms
from cspcr_ppl.learners.terms import Term, evaluate
from cspcr_ppl.runtime.arrays import side_by_side
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.likelihoods import CountLikelihood, Likelihood


def confounding_terms(data: Data) -> list[Term]:
    """The terms of Z that X follows. A model of V that lacked them would credit them to X."""
    x = data.schema.x.design(data.codes["x"])
    dictionary = Dictionary(data.z, Clusters.numbered(cluster_numbers(data)))
    rows, columns = np.arange(len(data)), np.arange(data.z.shape[1])
    given, free = _start(dictionary, data.z.shape[1], [])
    return select_terms(dictionary, rows, x, given, columns, free_lines=free)


def response_terms(
    likelihood: Likelihood, y: np.ndarray, data: Data, parents: np.ndarray, known: list[Term]
) -> list[Term]:
    """`known`, and the further terms of z and the parents that the response follows."""
    z = data.z
    dictionary = Dictionary(side_by_side(z, parents), Clusters.numbered(cluster_numbers(data)))
    rows, columns = np.arange(len(y)), np.arange(dictionary.columns.shape[1])
    given, free = _start(dictionary, z.shape[1], known)
    if likelihood.finite and y.max() <= 1:
        return known + select_logistic(
            dictionary, rows, y, given, columns, chosen=known, free_lines=free
        )
    # The other links are searched on a scale where they are nearly linear.
    responses = np.log(y + 0.5)[:, None] if isinstance(likelihood, CountLikelihood) else y[:, None]
    if likelihood.nominal:
        responses = responses == np.unique(y)
    return known + select_terms(
        dictionary, rows, 1.0 * responses, given, columns, chosen=known, free_lines=free
    )


def _start(
    dictionary: Dictionary, z_width: int, known: list[Term]
) -> tuple[np.ndarray, np.ndarray]:
    """The design to start from, and the columns of a Z too wide to be in it."""
    columns = dictionary.columns
    first = 0 if columns.shape[1] <= len(columns) // 2 else z_width
    varying = np.flatnonzero(dictionary.varies[first:]) + first
    lines = columns[:, varying]
    lines -= lines.mean(axis=0)
    given = side_by_side(np.ones((len(columns), 1)), lines, evaluate(known, columns))
    return given, np.arange(first)
