"""The one list of checks. A test gives the facts that it has, and each is judged if it is there."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cspcr_ppl.data.data import Data, by_x_column
from cspcr_ppl.diagnostics.assumption import Assumption
from cspcr_ppl.diagnostics.fit import ModelFit
from cspcr_ppl.diagnostics.pathways import Backing
from cspcr_ppl.diagnostics.pooling import Pooling
from cspcr_ppl.diagnostics.posterior import Convergence
from cspcr_ppl.diagnostics.sampling import FollowUp, clusters_of
from cspcr_ppl.diagnostics.verdict import (
    RAREST,
    Check,
    of_columns,
    of_models,
    of_outcomes,
    of_overlap,
    of_sampling,
)
from cspcr_ppl.diagnostics.verdict.of_outcomes import Movement
from cspcr_ppl.diagnostics.weights import Overlap, Weights, outside_range


@dataclass(frozen=True, kw_only=True)
class WeightFacts:
    """`exact` weights are used as they are, so their tail and their mean matter too."""

    kind: str
    weights: Weights
    overlap: Overlap | None
    exact: bool = False


@dataclass(frozen=True, kw_only=True)
class TermFacts:
    """How far the answer rests on the regressions' terms. `too_wide` is (columns, rows)."""

    searched: bool = True
    richer: Movement | None = None
    hidden: Movement | None = None
    exhausted: bool = False
    too_wide: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class ModelFacts:
    """Of models that the p-value rests on. It leaves out the error of those that are `omitted`."""

    fits: list[ModelFit]
    convergence: list[Convergence]
    omitted: list[str]
    variance_shares: dict[str, float]
    pooling: list[Pooling]


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is known of one test, or of all the candidates of a screen, or of one of them.

    Attributes
    ----------
    ranges, sampling, derived : bool
        Whether to compare the tables' ranges, to judge their clusters, survey weights and gaps, and
        to look for a column of Z that is made from X.
    counted : Data or None
        The source's rows that have any weight, in which rare values are counted.
    covered, freedom : float or None
        The share of the target that the effect describes, and the trends' degrees of freedom.
    unexplained : list of float
        For each column of X, the share of its variance that Z leaves.
    """

    source: Data
    target: Data | None
    alpha: float
    weights: WeightFacts | None = None
    ranges: bool = False
    covered: float | None = None
    freedom: float | None = None
    terms: TermFacts = field(default_factory=TermFacts)
    counted: Data | None = None
    sampling: bool = False
    follow_up: FollowUp | None = None
    derived: bool = False
    unexplained: list[float] = field(default_factory=list)
    models: ModelFacts | None = None
    assumption: Assumption | None = None
    backing: Backing | None = None


def judge(facts: Facts) -> list[Check]:
    return [*_of_overlap(facts), *_of_terms(facts), *_of_rows(facts), *_of_models(facts)]


def _of_overlap(facts: Facts) -> Iterator[Check]:
    if (used := facts.weights) and used.exact:
        yield from of_overlap.weight_checks(used.weights, used.overlap, used.kind)
    elif used:
        yield of_overlap.size_check(used.weights, used.overlap, used.kind)
        if used.overlap:
            yield of_overlap.overlap_check(used.weights, used.overlap, used.kind)
    if facts.ranges and facts.target is not None:
        yield of_overlap.range_check(*outside_range(facts.source, facts.target))
    if facts.covered is not None:
        yield of_overlap.coverage_check(facts.covered)
    if facts.freedom is not None:
        clustered = any(clusters_of(rows) for rows in (facts.source, facts.target) if rows)
        yield of_sampling.freedom_check(facts.freedom, clustered)


def _of_terms(facts: Facts) -> Iterator[Check]:
    terms = facts.terms
    if terms.richer:
        yield of_outcomes.richer_terms_check(terms.richer, facts.alpha, terms.searched)
    if terms.hidden:
        yield of_outcomes.hidden_confounding_check(terms.hidden, facts.alpha)
    if terms.exhausted:
        yield of_outcomes.exhausted_check()
    if terms.too_wide:
        yield of_outcomes.wide_check(*terms.too_wide)


def _of_rows(facts: Facts) -> Iterator[Check]:
    source, target = facts.source, facts.target
    if facts.counted is not None:
        yield from _of_rare_values(facts.counted)
    if facts.sampling:
        yield from of_sampling.sampling_checks(source, target)
    if len(source.schema.x):
        yield from of_sampling.rarer_cluster_checks(source, target)
    if facts.follow_up:
        yield from of_sampling.follow_up_checks(facts.follow_up)
    for k, rows in enumerate(by_x_column(source) if len(source.schema.z) else []):
        if facts.derived:
            yield from of_columns.derived_checks(rows)
        if facts.unexplained:
            yield of_columns.variation_check(rows, facts.unexplained[k])


def _of_rare_values(rows: Data) -> Iterator[Check]:
    """Of X and of Y, if the rows have them."""
    columns = [("x", k, column) for k, column in enumerate(rows.schema.x.columns)]
    for role, k, column in columns + ([("y", 0, rows.outcome)] if rows.outcome else []):
        values = rows.codes[role][:, k]
        usual = np.partition(values, len(values) // 2)[len(values) // 2]
        if (count := int(np.count_nonzero(values != usual))) < RAREST[0]:
            yield of_columns.rarity_check(column.name, count)


def _of_models(facts: Facts) -> Iterator[Check]:
    if models := facts.models:
        yield from of_models.fit_checks(models.fits)
        yield from of_models.convergence_checks(models.convergence)
        if models.pooling:
            yield of_models.pooling_check(models.pooling)
        if models.omitted:
            yield of_models.omitted_uncertainty_check(models.omitted)
        if len(models.variance_shares) > 1:
            yield of_models.posterior_share_check(models.variance_shares)
    if facts.assumption:
        yield of_outcomes.assumption_check(facts.assumption)
    if facts.backing:
        yield of_outcomes.backing_check(facts.backing)
