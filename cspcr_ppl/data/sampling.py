"""How rows were sampled and followed: their clusters, survey weights, censoring and gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.cleaning import clean_column, factorize, refuse_rows
from cspcr_ppl.data.encoding import as_series
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import read_texts
from cspcr_ppl.runtime.spelling import (
    find_column,
    find_optional,
    fold,
    level_name,
    quoted,
    row_name,
)

# These are one column's labels in the source and in the target, or None where it is absent.
Labels = tuple[Any, Any]
LABELLED = "cluster", "sites"  # the roles whose values only name groups


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each array is None where the rows are independent, count alike, or were all seen in full.

    `names` has the column's name for each role that is present. `gaps` marks, for each column of Z
    or V in which any were filled, the rows that had one.
    """

    cluster: pd.Categorical | None = None
    row_weights: np.ndarray | None = None
    event: np.ndarray | None = None
    sites: pd.Categorical | None = None  # only in the one call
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
        return [*self.names, "missing"] if self.gaps else list(self.names)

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
    columns = {role: _cleaned(values, role) for role, values in given.items() if values is not None}
    horizon = read_horizon(horizon, "event" in columns)
    if "event" in columns:
        if time is None:
            raise InputError("event says how each follow-up time ended, so give those times as y.")
        _check_times(_cleaned(time, "y"))
    readers = {"cluster": _read_clusters, "row_weights": _read_weights, "event": _read_events}
    arrays: dict[str, Any] = {role: readers[role](values) for role, values in columns.items()}
    names = {role: str(values.name) for role, values in columns.items()}
    return Sampling(**arrays, horizon=horizon, names=names)


def _cleaned(values: Any, role: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    series = as_series(values, role)
    series = series.rename(role) if series.name is None else series
    # Labels that a program gives are taken as they are, so a cluster may be called "NA".
    return series if role == "cluster" else clean_column(series)


def find_sampling(
    source: pd.DataFrame, target: pd.DataFrame, names: Mapping[str, Any]
) -> dict[str, Labels]:
    """By role. Clusters and weights may be in either table, and only the source needs events."""
    labels = {}
    for role, name in names.items():
        if name is None:
            continue
        if not np.isscalar(name):
            raise InputError(f"{role} must be the name of one column, got {type(name).__name__}.")
        in_source, in_target = find_optional(source, name), find_optional(target, name)
        in_target = None if role == "sites" else in_target
        if in_source is None and (in_target is None or role == "event"):
            find_column(source, name, table="the source table")  # This raises the error.
        labels[role] = in_source, in_target
    return labels


def check_sampling(
    columns: dict[str, pd.Series], labels: dict[str, Labels], y: pd.Series, in_target: np.ndarray
) -> pd.DataFrame:
    """The checked values by role, over the rows in use. They are missing where a table has none."""
    checked = pd.DataFrame(index=y.index)
    sides = (~in_target, in_target)
    for role, values in columns.items():
        given = [rows for rows, label in zip(sides, labels[role], strict=True) if label is not None]
        if role in LABELLED:
            present = np.any(given, axis=0)
            read = _read_clusters if role == "cluster" else _read_sites
            clusters, codes = read(values[present]), np.full(len(values), -1)
            codes[present] = clusters.codes
            checked[role] = pd.Categorical.from_codes(codes, clusters.categories)
            for rows in given if role == "cluster" else []:
                _check_several_clusters(values[rows], checked[role].array[rows])
            continue
        numbers = np.full(len(values), np.nan)
        if role == "row_weights":
            for rows in given:
                numbers[rows] = _read_weights(values[rows])
        else:
            # The target needs no outcomes, so there a time without its event is just not one.
            timed = y.notna().to_numpy() & (~in_target | values.notna().to_numpy())
            if isinstance(y.dtype, pd.CategoricalDtype):
                raise InputError(
                    f"With `event`, Y is a follow-up time, but {quoted(y.name)} holds categories."
                )
            _check_times(y[timed])
            numbers[timed] = _read_events(values[timed])
        checked[role] = numbers
    return checked


def clean_sampling(role: str, values: pd.Series) -> pd.Series:
    """A cluster is a label, so it is never read as a number or a date. It can only be missing."""
    if role not in LABELLED:
        return clean_column(values)
    if values.dtype.kind in "biuf":
        return values
    codes, labels = factorize(values)
    absent = read_texts(str(label).strip() for label in labels).missing
    cells = np.fromiter([*labels, None], object)  # A missing value's code, −1, picks the last.
    cells[:-1][absent] = None
    return pd.Series(cells[codes], values.index, dtype=object, name=values.name)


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


def _numbers(cleaned: pd.Series) -> np.ndarray:
    """NaN for a category that is not a number."""
    if isinstance(cleaned.dtype, pd.CategoricalDtype):
        cleaned = pd.to_numeric(cleaned.astype(object), errors="coerce")
    return cleaned.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _check_times(values: pd.Series) -> None:
    refuse_rows(
        values,
        ~(_numbers(values) >= 0),
        "is not a follow-up time, which must be a number and not negative. Correct it.",
    )


def _read_events(values: pd.Series) -> np.ndarray:
    events = _numbers(values)
    refuse_rows(
        values,
        ~np.isin(events, (0, 1)),
        "is not yes or no. Write 1 where follow-up ended in the event, and 0 if it was censored.",
    )
    return events == 1


def _read_weights(values: pd.Series) -> np.ndarray:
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


def _read_clusters(values: pd.Series) -> pd.Categorical:
    """Clusters under keys that both populations share, however each spells them."""
    codes, labels = factorize(values)
    keys = np.array([*map(cluster_key, labels), ""], dtype=object)  # −1, for missing, picks ""
    refuse_rows(
        values,
        (keys == "")[codes],
        "names no cluster. Fill it in, or give a row that stands alone a value of its own.",
    )
    merged, names = pd.factorize(keys[:-1])
    clusters = pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))
    _check_several_clusters(values, clusters)
    return clusters


def _read_sites(values: pd.Series) -> pd.Categorical:
    """Each site is named as its first row spells it."""
    codes, labels = factorize(values)
    keys = np.array([*map(cluster_key, labels), ""], dtype=object)
    refuse_rows(values, (keys == "")[codes], "names no site. Fill it in, or leave the row out.")
    merged = pd.factorize(keys[:-1])[0]
    names = [level_name(labels[k]) for k in np.unique(merged, return_index=True)[1]]
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))


def _check_several_clusters(values: pd.Series, clusters: pd.Categorical) -> None:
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
