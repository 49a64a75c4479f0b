"""A study cut into pieces that can be sent to workers and stored, and their results joined."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from cspcr_ppl.runtime.store import Arrays
from cspcr_ppl.studies.cells import Group, Runner
from cspcr_ppl.studies.methods import Record
from cspcr_ppl.studies.probes import Probe, difference, take_probes

FIELDS = [field.name for field in fields(Record)]
_TESTS_A_PIECE = 500  # some ten seconds' work, which is all that a kill can lose
_FEWEST_PIECES = 16  # of a group with enough replicates, so that workers share it evenly

# The groups of the latest run whose probes this thread has matched.
_matched = threading.local()


@dataclass(frozen=True)
class Expected:
    """The caller's probes of a group, which a worker must match before it runs a piece of it."""

    run: str  # unique, since a worker may outlive a run
    seeds: list[int]
    probes: list[Probe]


@dataclass(frozen=True)
class Piece:
    """The replicates from `start` on, one for each of `seeds`, of the group with this `number`."""

    number: int
    group: Group
    start: int
    seeds: list[int]
    expected: Expected | None = None


class WorkerDiffersError(Exception):
    """A worker did not match the caller. Its arguments are the group, column and reading."""


def cut(groups: Sequence[Group], seeds: list[int]) -> dict[str, Piece]:
    """The pieces by key. `read_checkpoint` takes the group and the start from the key."""
    pieces = []
    for number, group in enumerate(groups):
        even = -(-len(seeds) // _FEWEST_PIECES)
        size = max(1, min(_TESTS_A_PIECE // len(group.columns), even))
        starts = range(0, len(seeds), size)
        pieces += [Piece(number, group, start, seeds[start : start + size]) for start in starts]
    # Groups advance together, so the bar's estimate of the time left is fair.
    pieces.sort(key=lambda piece: piece.start)
    return {f"{piece.number}:{piece.start}": piece for piece in pieces}


def run_piece(piece: Piece) -> Arrays:
    """Each replicate's seed and each field of `Record`, as (replicates, columns)."""
    if piece.expected is not None:
        _match_caller(piece, piece.expected)
    runner, columns = Runner(piece.group), range(len(piece.group.columns))
    rows = [runner.records(seed, columns) for seed in piece.seeds]
    found = {k: np.array([[getattr(record, k) for record in row] for row in rows]) for k in FIELDS}
    return {"seed": np.array([[seed] * len(columns) for seed in piece.seeds]), **found}


def _match_caller(piece: Piece, expected: Expected) -> None:
    """Each thread of each worker has its own state, so each is probed, once for a group."""
    if getattr(_matched, "run", None) != expected.run:
        _matched.run, _matched.groups = expected.run, set()
    if piece.number in _matched.groups:
        return
    for column, probe in enumerate(take_probes(piece.group, expected.seeds)):
        if reading := difference(expected.probes[column], probe):
            raise WorkerDiffersError(piece.number, column, reading)
    _matched.groups.add(piece.number)


def joined(pieces: Mapping[str, Piece], done: Mapping[str, Arrays]) -> dict[int, Arrays]:
    """By group, the arrays of its pieces in `done`, in the order of the replicates."""
    parts: dict[int, list[Arrays]] = {}
    for key, piece in pieces.items():
        if key in done:
            parts.setdefault(piece.number, []).append(done[key])
    return {
        number: {name: np.concatenate([part[name] for part in own]) for name in own[0]}
        for number, own in parts.items()
    }
