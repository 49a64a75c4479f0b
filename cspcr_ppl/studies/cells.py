"""A study's cells, and the groups in which they run so that they can share draws and fits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cspcr_ppl.studies.keys import sharing_key
from cspcr_ppl.studies.methods import Method, Record, apply, failure
from cspcr_ppl.studies.replicate import Replicate, Shared, Simulator, Tables, World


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


def grouped(cells: Sequence[Cell], diagnostics: bool) -> tuple[list[Group], list[tuple[int, int]]]:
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
            group.worlds.append(cell.world)
        if (world, method) not in columns:
            columns[world, method] = len(group.columns)
            group.columns.append((worlds[world], cell.method))
        places.append((number, columns[world, method]))
    return groups, places


class Runner:
    """A group with its worlds' models bound, once for many replicates."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.simulators: list[Simulator] = [world.simulator() for world in group.worlds]

    def replicates(
        self, seed: int, columns: Iterable[int]
    ) -> Iterator[tuple[int, list[int], Replicate | Tables | Record]]:
        """Yield each world's number, its columns, and its replicate or its failure's record."""
        shared = Shared(seed)
        by_world: dict[int, list[int]] = {}
        for column in columns:
            by_world.setdefault(self.group.columns[column][0], []).append(column)
        for world, own in by_world.items():
            replicate: Replicate | Tables | Record
            try:
                replicate = self.simulators[world](shared)
            except Exception as error:
                replicate = failure(error)
            yield world, own, replicate

    def records(self, seed: int, columns: Sequence[int]) -> list[Record]:
        """What each of `columns` makes of the replicate with this seed."""
        found = {}
        for _, own, replicate in self.replicates(seed, columns):
            for column in own:
                if isinstance(replicate, Record):
                    found[column] = replicate
                else:
                    method = self.group.columns[column][1]
                    found[column], _ = apply(method, replicate, seed, self.group.diagnostics)
        return [found[column] for column in columns]
