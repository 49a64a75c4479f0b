"""A study's cells, the groups in which they share draws and fits, and the pieces that are run."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cspcr_ppl.runtime.store import Arrays
from cspcr_ppl.studies.keys import sharing_key
from cspcr_ppl.studies.methods import Method, Record, apply, failure
from cspcr_ppl.studies.replicate import Replicate
from cspcr_ppl.studies.world import Shared, World

Place = tuple[int, int]  # a group's number, and a column of it

FIELDS = [field.name for field in fields(Record)]
_TESTS_A_PIECE = 500  # some ten seconds' work, which is all that a kill can lose
_FEWEST_PIECES = 16  # of a group with enough replicates, so that workers share it evenly


@dataclass(frozen=True)
class Cell:
    """A method in a world. `labels` become columns of the results."""

    labels: Mapping[str, Any]
    world: World
    method: Method


@dataclass(frozen=True)
class Group:
    """Distinct cells with work to share. Each is a column: its world's number, and its method."""

    diagnostics: bool
    worlds: list[World] = field(default_factory=list)
    columns: list[tuple[int, Method]] = field(default_factory=list)


def grouped(cells: Sequence[Cell], diagnostics: bool) -> tuple[list[Group], list[Place]]:
    """The groups, and each cell's place: a group's number and a column. Equal cells share one."""
    groups: list[Group] = []
    numbers: dict[str, int] = {}
    worlds: dict[str, int] = {}
    columns: dict[tuple[str, str], int] = {}
    places = []
    for cell in cells:
        number = numbers.setdefault(sharing_key(cell.world.common()), len(groups))
        if number == len(groups):
            groups.append(Group(diagnostics))
        group, world, method = groups[number], sharing_key(cell.world), sharing_key(cell.method)
        if world not in worlds:
            worlds[world] = len(group.worlds)
            group.worlds.append(cell.world.fresh())
        if (world, method) not in columns:
            columns[world, method] = len(group.columns)
            group.columns.append((worlds[world], cell.method))
        places.append((number, columns[world, method]))
    return groups, places


class Runner:
    """A group with its own copies of the worlds, which bind their models once for many seeds."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.worlds = [world.fresh() for world in group.worlds]

    def replicates(
        self, seed: int, columns: Iterable[int]
    ) -> Iterator[tuple[World, list[int], Replicate | Record]]:
        """Yield each world, its columns, and its replicate or its failure's record."""
        shared = Shared(seed)
        by_world: dict[int, list[int]] = {}
        for column in columns:
            by_world.setdefault(self.group.columns[column][0], []).append(column)
        for number, own in by_world.items():
            replicate: Replicate | Record
            try:
                replicate = self.worlds[number].draw(shared)
            except Exception as error:
                replicate = failure(error)
            yield self.worlds[number], own, replicate

    def records(self, seed: int, columns: Sequence[int]) -> list[Record]:
        """What each of `columns` makes of the replicate with this seed."""
        records = {}
        for _, own, replicate in self.replicates(seed, columns):
            for column in own:
                if isinstance(replicate, Record):
                    records[column] = replicate
                else:
                    method = self.group.columns[column][1]
                    records[column], _ = apply(method, replicate, seed, self.group.diagnostics)
        return [records[column] for column in columns]


@dataclass(frozen=True)
class Piece:
    """The replicates from `start` on, one for each of `seeds`, of the group with this `number`."""

    number: int
    group: Group
    start: int
    seeds: list[int]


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
    runner, columns = Runner(piece.group), range(len(piece.group.columns))
    rows = [runner.records(seed, columns) for seed in piece.seeds]
    arrays = {k: np.array([[getattr(record, k) for record in row] for row in rows]) for k in FIELDS}
    return {"seed": np.array([[seed] * len(columns) for seed in piece.seeds]), **arrays}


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
