"""Holding workers and checkpoints to what the caller computes now.

Probes come before the work. Afterwards the caller repeats a few finished tests, chosen where a
change that the probes missed would most likely show.
"""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cspcr_ppl.runtime.store import Arrays
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.studies.cells import FIELDS, Group, Piece, Place, Runner, joined, run_piece
from cspcr_ppl.studies.methods import Record
from cspcr_ppl.studies.probes import TOLERANCE, Probe, difference, is_telling, take_probes

# A user's method is repeated in one replicate of five, but in no more than 24.
_ONE_IN, _MOST_REPEATS = 5, 24

# The groups of the latest run whose probes this thread has matched.
_matched = threading.local()


class Checker:
    """The caller's probes of every cell, and the cells for which they cannot vouch.

    Attributes
    ----------
    probes : list
        By group and column.
    opaque : list of places
        The cells whose probes all failed, or gave only 0 and 1.
    random : list of places
        The cells that do not repeat their own probes, once `find_random` has run.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.probes = self._take_probes()
        self.random: list[Place] = []
        self.opaque = [
            (number, column)
            for number, group in enumerate(groups)
            for column, (_, method) in enumerate(group.columns)
            if not is_telling(self.probes[number][column], method)
        ]

    def _take_probes(self) -> list[list[Probe]]:
        return [take_probes(group) for group in self.groups]

    def differences(self, other: list[list[Probe]]) -> dict[Place, str]:
        """For each cell whose probe in `other` disagrees with the caller's, the reading's name."""
        return {
            (number, column): reading
            for number, probes in enumerate(self.probes)
            for column, probe in enumerate(probes)
            if (reading := difference(probe, other[number][column]))
        }

    def find_random(self) -> None:
        self.random = list(self.differences(self._take_probes()))

    @one_thread
    def spot_check(self, pieces: Mapping[str, Piece], done: Mapping[str, Arrays]) -> Place | None:
        """Repeat some of the tests in `done`, and return a cell that now gives another result."""
        for number, arrays in joined(pieces, done).items():
            columns_by_row: dict[int, list[int]] = {}
            for column in range(len(self.groups[number].columns)):
                for row in self._rows_to_repeat((number, column), arrays["pvalue"][:, column]):
                    columns_by_row.setdefault(row, []).append(column)
            runner = Runner(self.groups[number])
            for row, columns in sorted(columns_by_row.items()):
                records = runner.records(int(arrays["seed"][row, 0]), columns)
                for column, record in zip(columns, records, strict=True):
                    stored = Record(**{name: arrays[name][row, column] for name in FIELDS})
                    if not _same_result(stored, record):
                        return number, column
        return None

    def _rows_to_repeat(self, place: Place, pvalues: np.ndarray) -> set[int]:
        rows = np.flatnonzero(~np.isnan(pvalues))
        if place in self.random or not len(rows):
            return set()
        if place in self.opaque:
            return set(rows.tolist())
        # The first and the last show a change that was made during a run.
        number, column = place
        _, method = self.groups[number].columns[column]
        if method.built_in:
            return {int(rows[0]), int(rows[-1])}
        count = np.clip(len(rows) // _ONE_IN, 2, _MOST_REPEATS)
        spread = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
        # A floor, a cap or a threshold in the user's method shows in the extreme p-values.
        return {*spread.tolist(), int(np.nanargmin(pvalues)), int(np.nanargmax(pvalues))}

    @one_thread
    def outdated(self, pieces: Mapping[str, Piece], done: Mapping[str, Arrays]) -> list[str]:
        """The keys in `done` of the pieces with a failure that does not happen here and now."""
        runners: dict[int, Runner] = {}
        keys = []
        for key, arrays in done.items():
            piece, failed = pieces[key], arrays["error"] != ""
            for row in np.flatnonzero(failed.any(axis=1)):
                if piece.number not in runners:
                    runners[piece.number] = Runner(piece.group)
                columns = np.flatnonzero(failed[row]).tolist()
                records = runners[piece.number].records(piece.seeds[row], columns)
                if not all(record.error for record in records):
                    keys.append(key)
                    break
        return keys


def _same_result(stored: Record, fresh: Record) -> bool:
    same_verdict = (stored.verdict, stored.findings) == (fresh.verdict, fresh.findings)
    return same_verdict and math.isclose(stored.pvalue, fresh.pvalue, rel_tol=TOLERANCE)


@dataclass(frozen=True)
class Expected:
    """The caller's probes of a group, which a worker must match before it runs a piece of it."""

    run: str  # unique, since a worker may outlive a run
    probes: list[Probe]


class WorkerDiffersError(Exception):
    """A worker did not match the caller. Its arguments are the group, column and reading."""


def run_on_worker(task: tuple[Piece, Expected]) -> Arrays:
    piece, expected = task
    _match_caller(piece, expected)
    return run_piece(piece, Runner(piece.group))


def _match_caller(piece: Piece, expected: Expected) -> None:
    """Each thread of each worker has its own state, so each is probed, once for a group."""
    if getattr(_matched, "run", None) != expected.run:
        _matched.run, _matched.groups = expected.run, set()
    if piece.number in _matched.groups:
        return
    for column, probe in enumerate(take_probes(piece.group)):
        if reading := difference(expected.probes[column], probe):
            raise WorkerDiffersError(piece.number, column, reading)
    _matched.groups.add(piece.number)
