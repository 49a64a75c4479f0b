"""`screen`: which of many candidates matter in the target, each given the others."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.analysis.accounting import (
    order_notes,
    row_checks,
    row_counts,
    split_rows,
    table_notes,
)
from cspcr_ppl.analysis.candidates import Candidates
from cspcr_ppl.citest.assess import compare_outcomes
from cspcr_ppl.citest.by_rows.screening import Screening
from cspcr_ppl.citest.checks import Facts, TermFacts, WeightFacts, judge
from cspcr_ppl.citest.follow_up import restricted, restricted_like
from cspcr_ppl.citest.options import Options, of_rows, table_options
from cspcr_ppl.citest.slips import find_slips
from cspcr_ppl.data.data import Data, Names, resolve_roles, without_x
from cspcr_ppl.data.frames import as_frame
from cspcr_ppl.data.joining import Reading
from cspcr_ppl.data.missing import NaValues
from cspcr_ppl.data.pair import Pair, pair_tables
from cspcr_ppl.data.sampling import read_horizon
from cspcr_ppl.diagnostics.sampling import FollowUp
from cspcr_ppl.diagnostics.verdict import LEVELS, of_overlap
from cspcr_ppl.diagnostics.weights import describe_weights, overlap_of
from cspcr_ppl.learners.formulas import Terms
from cspcr_ppl.results.notes import Note, horizon_note, more_orders_note
from cspcr_ppl.results.result import installed_versions
from cspcr_ppl.results.screen import ScreenResult
from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import InputError, warn_unreliable
from cspcr_ppl.runtime.parallel import check_jobs
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.runtime.version import VERSION

_CANDIDATES_A_PIECE = 5
_FIRST = ["name", "pvalue", "qvalue", "estimate", "low", "high", "verdict"]


def screen(
    source: Any,
    target: Any,
    *,
    x: Sequence[str],
    y: str,
    z: Names = None,
    v: Names = None,
    rng: Any = None,
    weights: str = "overlap",
    terms: Terms = "auto",
    cluster: str | None = None,
    row_weights: str | None = None,
    event: str | None = None,
    horizon: float | None = None,
    missing: str = "drop",
    na_values: NaValues = None,
    categorical: Sequence[str] = (),
    assume: str = "same_outcome",
    sites: str | None = None,
    average: str = "overlap",
    baseline: Any = None,
    by: str | None = None,
    detect: str = "mean",
    fdr: float = 0.1,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> ScreenResult:
    """Test each of many candidates for X in the target, given the other candidates and Z.

    Each test is that of `shifted_ci_test` on the target's rows. They share the weights and the
    search for Y's terms, so a p-value is near the one call's and not equal to it.

    Parameters
    ----------
    source, target : DataFrame
        pandas, polars or Arrow tables. Only the source needs Y.
    x : list of str
        The columns of the candidates.
    y, z, v, weights, terms, cluster, row_weights, event, horizon, na_values, categorical
        As in `shifted_ci_test`.
    rng : int, Generator or None
        No p-value depends on it. It deals the folds that check the target's outcomes, if any.
    missing : {"drop", "indicate"}
        With "indicate", gaps are filled and marked, and a candidate is tested where it is known.
    assume, sites, average, baseline, by, detect
        A screen refuses any but their defaults.
    fdr : float
        The false discovery rate for the summary and the plot.
    n_jobs : int, optional
        Worker processes, as in joblib.
    checkpoint : path, optional
        A folder that keeps finished work, from which the same call resumes.
    progress : bool or callable
        True shows a bar on a terminal. A callable gets (finished, total).

    Returns
    -------
    ScreenResult
        Its `table` has each candidate's p-value, q-value, effect and verdict.

    Warns
    -----
    ReliabilityWarning
        If a candidate is refused, or its verdict is "unreliable".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame(rng.normal(size=(1000, 4)), columns=["a", "b", "c", "age"])
    >>> frame["score"] = frame.b + frame.age + rng.normal(size=1000)
    >>> table = screen(frame[:500], frame[500:], x=["a", "b", "c"], y="score", z="age").table
    >>> table.name[table.qvalue < 0.01].tolist()
    ['b']
    """
    options = table_options("default", weights, "rows", terms, {})
    chosen = {"assume": assume, "average": average, "baseline": baseline, "by": by}
    for name in [*of_rows(chosen | {"detect": detect}), *(["sites"] if sites else [])]:
        raise InputError(f"A screen cannot take `{name}`. Use shifted_ci_test for each candidate.")
    if not (isinstance(fdr, float) and 0 < fdr < 1):
        raise InputError(f"fdr must be between 0 and 1, got {fdr!r}.")
    if y is None or not np.isscalar(y):
        raise InputError(f"y must be the name of one column, got {y!r}.")
    check_jobs(n_jobs)
    # A fixed seed lets a checkpoint resume without `rng`, which no p-value depends on.
    seed = as_seed(0 if rng is None else rng)
    horizon = read_horizon(horizon, event is not None)

    source = as_frame(source, "the source table")
    labels = resolve_roles(source, {"x": x, "y": y, "z": z, "v": v}, "the source table")
    if not labels["x"]:
        raise InputError("x must name at least one candidate.")
    names = list(map(str, labels["x"]))
    sampling = {"cluster": cluster, "row_weights": row_weights, "event": event}
    categorical = [categorical] if isinstance(categorical, str) else categorical
    roles: dict[str, Names] = {"x": None, "y": y, "z": labels["x"] + labels["z"], "v": v}
    pair = pair_tables(source, target, roles, Reading(categorical, sampling, missing, na_values))

    with one_thread:
        tested, others, outcomes, follow_up = _tables(pair, horizon)
        slips = find_slips(tested, others, outcomes, tested=False)
        outcomes, screening = (
            slips.outcomes,
            Screening(tested, others, options, may_clip=follow_up is None),
        )
        facts = _shared_facts(screening, tested, others, options, outcomes, follow_up, seed)
        checks = [
            *judge(facts),
            *slips.checks,
            *row_checks(pair),
            of_overlap.uncovered_check(pair.uncovered),
        ]
    findings = [check for check in checks if check.level != "ok"]
    level = max((check.level for check in checks), key=LEVELS.index)
    options_used: dict[str, Any] = {
        "weights": options.weights,
        "terms": str(options.terms),
        "missing": missing,
    }
    options_used |= {"horizon": follow_up.horizon} if follow_up else {}
    starts = range(0, len(names), _CANDIDATES_A_PIECE)
    pieces = run_pieces(
        Candidates(screening, tested, others, pair.uncovered, level),
        {str(start): names[start : start + _CANDIDATES_A_PIECE] for start in starts},
        identity=digest((VERSION, pair, names, options_used, level)) if checkpoint else "",
        checkpoint=checkpoint,
        n_jobs=n_jobs,
        progress=progress,
        description="Screening",
        uses_jax=False,
        kind="screen",
    )
    columns = pair.given_roles | {"x": names, "z": list(map(str, labels["z"]))}
    notes = _order_notes(pair, names) + table_notes(pair)
    if follow_up:
        notes.append(horizon_note(follow_up.horizon, chosen=follow_up.chosen))
    result = ScreenResult(
        table=_with_qvalues(pd.concat(map(pd.DataFrame, pieces.values()), ignore_index=True)),
        findings=sorted(findings, key=lambda check: -LEVELS.index(check.level)),
        rows=row_counts(pair) | {"tested": len(tested)} | (follow_up.counts() if follow_up else {}),
        notes=[note.text for note in notes],
        typed_notes=notes,
        columns=columns | {role: [name] for role, name in pair.sampling_names.items()},
        options=options_used,
        fdr=fdr,
        versions=installed_versions(),
    )
    if count := result.table.verdict.isin(["unreliable", "refused"]).sum():
        message = f"{count} of {len(names)} candidates have no reliable p-value. See the summary."
        warn_unreliable(message, stacklevel=2)
    return result


def _tables(pair: Pair, horizon: float | None) -> tuple[Data, Data, Data | None, FollowUp | None]:
    """The tested rows, the target's rows, those of them with outcomes, and the follow-up."""
    # Every Data needs an X, so a constant stands in until the rows are split.
    placeholder = "X" * (1 + max(map(len, pair.table)))
    table = pair.table.assign(**{placeholder: 0.0})
    rows = split_rows(replace(pair, table=table, roles=pair.roles | {"x": [placeholder]}), horizon)
    if np.ptp(rows.tested.codes["y"]) == 0:
        raise InputError(
            f"Y (column {pair.roles['y'][0]!r}) is constant, so there is nothing to test."
        )
    tested, follow_up = restricted(without_x(rows.tested))
    outcomes = rows.target_outcomes and without_x(rows.target_outcomes)
    if outcomes and follow_up:
        outcomes = restricted_like(outcomes, follow_up)
    return tested, without_x(rows.fitting[1]), outcomes, follow_up


def _shared_facts(
    screening: Screening,
    source: Data,
    target: Data,
    options: Options,
    outcomes: Data | None,
    follow_up: FollowUp | None,
    seed: int,
) -> Facts:
    """Those that are the same for every candidate."""
    (for_test, for_effect), target_v = screening.weightings, screening.ratios.target_v
    weights = describe_weights(for_test.log_parts, np.ones(len(source)), for_test.weights**2)
    overlap = None if target_v is None else overlap_of({"v": target_v}, len(source))
    return Facts(
        source=source,
        target=target,
        alpha=options.alpha,
        weights=WeightFacts(kind=str(options.weights), weights=weights, overlap=overlap),
        ranges=True,
        covered=for_effect.covered,
        terms=TermFacts(exhausted=screening.exhausted),
        counted=None if follow_up else source,
        sampling=True,
        follow_up=follow_up,
        assumption=compare_outcomes(source, outcomes, seed, spreads=follow_up is None),
    )


def _order_notes(pair: Pair, names: list[str]) -> list[Note]:
    notes = [note for name in names for note in order_notes(pair.table[name])]
    return [*notes[:3], more_orders_note(len(notes) - 3)] if len(notes) > 3 else notes


def _with_qvalues(table: pd.DataFrame) -> pd.DataFrame:
    from scipy import stats

    known = table.pvalue.dropna()
    qvalues = pd.Series(stats.false_discovery_control(known) if len(known) else [], known.index)
    table = table.assign(qvalue=qvalues.astype(float))
    return table[_FIRST + [name for name in table if name not in _FIRST]]
