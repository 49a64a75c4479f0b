"""A study's cells, the groups in which they share draws and fits, and the pieces that are run."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cspcr_ppl.models.binding import Steady, steady
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.seeds import Stream, stream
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
    """A method in a world. `labels` become columns of the results.

    Cells have the same seeds if they have the same `series`, and independent ones otherwise.
    """

    labels: Mapping[str, Any]
    world: World
    method: Method
    series: int | None = None


def series_of(labels: Mapping[str, Any]) -> int:
    """The series of seeds for the world that `labels` name, whatever else the study holds.

    It rests on names, since a world's own fields may hold code, or round otherwise elsewhere.
    """
    text = json.dumps({name: storable(label) for name, label in labels.items()}, sort_keys=True)
    # Reading every number as a float makes 1 and 1.0 the same label.
    return int(digest(json.loads(text, parse_int=float)), 16)


def storable(label: Any) -> Any:
    """A label for JSON. One that is not a number, text or a tuple of them becomes its name."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [storable(item) for item in label]
    if isinstance(label, int | float | str | None):
        return label
    # An address differs from one process to the next.
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(getattr(label, "__name__", label)))


@dataclass(frozen=True)
class Group:
    """Distinct cells with work to share. Each is a column: its world's number, and its method."""

    seed: int  # the study's
    series: int | None
    diagnostics: bool
    worlds: list[World] = field(default_factory=list)
    columns: list[tuple[int, Method]] = field(default_factory=list)

    def seeds(self, count: int) -> list[int]:
        """The seeds of the first `count` replicates. A larger count starts with the same ones."""
        path = () if self.series is None else (self.series,)
        drawn = stream(self.seed, Stream.REPLICATES, *path).integers(2**53, size=count)
        return list(drawn.tolist())


def grouped(cells: Sequence[Cell], seed: int, diagnostics: bool) -> tuple[list[Group], list[Place]]:
    """The groups, and each cell's place: a group's number and a column. Equal cells share one."""
    groups: list[Group] = []
    numbers: dict[str, int] = {}
    worlds: dict[str, int] = {}
    columns: dict[tuple[str, str], int] = {}
    places = []
    for cell in cells:
        number = numbers.setdefault(sharing_key((cell.series, cell.world.common())), len(groups))
        if number == len(groups):
            groups.append(Group(seed, cell.series, diagnostics))
        group = groups[number]
        world, method = sharing_key((cell.series, cell.world)), sharing_key(cell.method)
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
        # A user's method may change what a model reads, so the models are then traced each time.
        self.steady = Steady() if all(method.built_in for _, method in group.columns) else None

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
    """Successive replicates, one for each of `seeds`, of the group with this `number`."""

    number: int
    group: Group
    seeds: list[int]


def cut(groups: Sequence[Group], replicates: int, stored: Sequence[str] = ()) -> list[str]:
    """The keys of the pieces that must be added to `stored` for each group to have `replicates`.

    A key is "group:start:stop", from which `read_checkpoint` too takes a piece's place.
    """
    first = max((_span(key)[2] for key in stored), default=0)
    even = -(-(replicates - first) // _FEWEST_PIECES)
    spans = []
    for number, group in enumerate(groups):
        size = max(1, min(_TESTS_A_PIECE // len(group.columns), even))
        spans += [(k, number, min(k + size, replicates)) for k in range(first, replicates, size)]
    # Groups advance together, so the bar's estimate of the time left is fair.
    return [f"{number}:{start}:{stop}" for start, number, stop in sorted(spans)]


def pieces_of(groups: Sequence[Group], keys: Iterable[str], replicates: int) -> dict[str, Piece]:
    """By key, the pieces that hold any of the first `replicates`. A group's last may hold more."""
    spans = {key: span for key in keys if (span := _span(key))[1] < replicates}
    count = max(stop for _, _, stop in spans.values())
    seeds = [group.seeds(count) for group in groups]
    return {
        key: Piece(number, groups[number], seeds[number][start:stop])
        for key, (number, start, stop) in spans.items()
    }


def _span(key: str) -> tuple[int, int, int]:
    number, start, stop = map(int, key.split(":"))
    return number, start, stop


def run_piece(piece: Piece, runner: Runner) -> Arrays:
    """Each replicate's seed and each field of `Record`, as (replicates, columns)."""
    columns = range(len(piece.group.columns))
    with steady(runner.steady):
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
