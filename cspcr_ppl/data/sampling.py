"""How rows were sampled and followed: their clusters, survey weights, censoring and gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.encoding import as_series
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import fold, level_name, quoted, row_name

_EVENT_WORDS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each array is None where the rows are independent, count alike, or were all seen in full.

    `names` has the column's name for each role that is present. `gaps` marks, for each column of Z
    or V in which any were filled, the rows that had one.
    """

    cluster: pd.Categorical | None = None
    row_weights: np.ndarray | None = None
    event: np.ndarray | None = None
    horizon: float | None = None
    names: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, rows: Any) -> "Sampling":
        if not self.names and not self.gaps:
            return self
        gaps = {name: marks[rows] for name, marks in self.gaps.items()}
        return replace(self, gaps=gaps, **{role: getattr(self, role)[rows] for role in self.names})

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and count alike."""
        return self.cluster is None and self.row_weights is None

    @property
    def options(self) -> list[str]:
        """The arguments that gave rise to it."""
        return [*self.names, *["missing"] * bool(self.gaps)]

    def without(self, *roles: str) -> "Sampling":
        kept = {role: name for role, name in self.names.items() if role not in roles}
        horizon = self.horizon if "event" in kept else None
        return Sampling(
            **{role: getattr(self, role) for role in kept},
            horizon=horizon,
            names=kept,
            gaps=self.gaps,
        )


def read_sampling(given: Mapping[str, Any], horizon: Any, time: Any) -> Sampling:
    """Check the columns in `given`, by role. `time` is Y, which `event` makes a follow-up time."""
    columns = {role: _named(values, role) for role, values in given.items() if values is not None}
    horizon = read_horizon(horizon, "event" in columns)
    if "event" in columns:
        if time is None:
            raise InputError("event says how each follow-up time ended, so give those times as y.")
        check_times(_named(time, "y"))
    readers = {"cluster": read_clusters, "row_weights": read_weights, "event": read_events}
    arrays: dict[str, Any] = {role: readers[role](values) for role, values in columns.items()}
    names = {role: str(values.name) for role, values in columns.items()}
    return Sampling(**arrays, horizon=horizon, names=names)


def _named(values: Any, role: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    series = as_series(values, role)
    return series.rename(role) if series.name is None else series


def read_horizon(horizon: Any, has_event: bool) -> float | None:
    if horizon is None:
        return None
    if not has_event:
        raise InputError("horizon is for censored times, so it needs `event` too.")
    if (
        isinstance(horizon, bool)
        or not isinstance(horizon, Real)
        or not 0 < float(horizon) < np.inf
    ):
        raise InputError(f"horizon must be a positive time, in Y's units, got {horizon!r}.")
    return float(horizon)


def refuse_rows(values: pd.Series, bad: np.ndarray, problem: str) -> None:
    """Raise for the first row that is `bad`, naming it and its value."""
    if bad.any():
        row = int(bad.argmax())
        value = values.iloc[row]
        shown = "a missing value" if pd.isna(value) else quoted(level_name(value))
        more = f" The column has {bad.sum():,} such rows." if bad.sum() > 1 else ""
        raise InputError(
            f"Column {quoted(values.name)}, {row_name(values.index, row)}: {shown} {problem}{more}"
        )


def _numbers(values: pd.Series) -> np.ndarray:
    """NaN for whatever is not a number."""
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(values.astype(object), errors="coerce")
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True)


def check_times(values: pd.Series) -> None:
    refuse_rows(
        values,
        ~(_numbers(values) >= 0),
        "is not a follow-up time, which must be a number and not negative. Correct it.",
    )


def read_events(values: pd.Series) -> np.ndarray:
    events = _numbers(values)
    if np.isnan(events).any():
        words = _numbers(values.astype(object).map(lambda word: _EVENT_WORDS.get(fold(word))))
        events = np.where(np.isnan(events), words, events)
    refuse_rows(
        values,
        ~np.isin(events, (0, 1)),
        "is not yes or no. Write 1 where follow-up ended in the event, and 0 if it was censored.",
    )
    return events == 1


def read_weights(values: pd.Series) -> np.ndarray:
    weights = _numbers(values)
    refuse_rows(
        values,
        ~((weights >= 0) & (weights < np.inf)),
        "is not a survey weight, which must be a number and not negative. Correct it, or write 0 "
        "for a row that should not count.",
    )
    if not weights.any():
        raise InputError(f"Every survey weight in column {quoted(values.name)} is 0.")
    return weights


def read_clusters(values: pd.Series) -> pd.Categorical:
    """Clusters under keys that both populations share, however each spells them."""
    codes, labels = pd.factorize(values)
    keys = np.array([*map(cluster_key, labels), ""], dtype=object)  # −1, for missing, picks ""
    refuse_rows(
        values,
        (keys == "")[codes],
        "names no cluster. Fill it in, or give a row that stands alone a value of its own.",
    )
    merged, names = pd.factorize(keys[:-1])
    clusters = pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))
    check_several_clusters(values, clusters)
    return clusters


def check_several_clusters(values: pd.Series, clusters: pd.Categorical) -> None:
    if np.ptp(clusters.codes) == 0:
        raise InputError(
            f"Column {quoted(values.name)} has one cluster, {quoted(level_name(values.iloc[0]))}, "
            f"in {row_name(values.index, 0)} and all the rest, and a variance needs several. "
            "Cluster by a smaller unit."
        )


def cluster_key(label: Any) -> str:
    """One table may hold 7 where the other has 7.0 or "007"."""
    key = fold(level_name(label)).removesuffix(".0")
    return (key.lstrip("0") or "0") if key.isdecimal() else key


def number_clusters(*samples: tuple[Sampling, int]) -> np.ndarray | None:
    """Number the clusters of several sets of rows, each with its length, by first appearance.

    Rows that were given no cluster stand alone. It is None if that is all of them.
    """
    if all(sampling.cluster is None for sampling, _ in samples):
        return None
    known = pd.Index([], dtype=object)
    parts, alone = [], 0
    for sampling, n in samples:
        if sampling.cluster is None:
            parts.append(-1 - alone - np.arange(n))
            alone += n
        else:
            known = known.union(sampling.cluster.categories, sort=False)
            parts.append(known.get_indexer(sampling.cluster.categories)[sampling.cluster.codes])
    numbers: np.ndarray = pd.factorize(np.concatenate(parts))[0]
    return numbers
