"""Run cells over replicates, in pieces that can be sent to workers and stored."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.checkpoints import Progress, run_pieces
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.fingerprint import fingerprint
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.runtime.version import VERSION
from cspcr_ppl.studies.methods import Method, Record, apply
from cspcr_ppl.studies.replicate import Shared, Simulator, World

_FORMAT_VERSION = 1
_TESTS_A_PIECE = 500  # some ten seconds' work, which is all that a kill can lose
_MOST_TESTS = 20_000_000
_FIELDS = [field.name for field in fields(Record)]


@dataclass(frozen=True)
class Cell:
    """A method in a world. `labels` become columns of the results."""

    labels: Mapping[str, Any]
    world: World
    method: Method


@dataclass(frozen=True)
class _Piece:
    """Some replicates of worlds that have work to share, each world with its methods."""

    worlds: list[tuple[World, list[Method]]]
    seeds: list[int]
    diagnostics: bool


def run_cells(
    cells: Sequence[Cell],
    *,
    replicates: int,
    rng: Any,
    diagnostics: bool = True,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> tuple[pd.DataFrame, int]:
    """Return a row for each cell and replicate, and the study's seed. Equal cells run once."""
    limits.check_count("replicates", replicates, 1)
    limits.check_limit("Cells times replicates", len(cells) * replicates, _MOST_TESTS, "Split it.")
    if checkpoint is not None and rng is None:
        raise InputError("A study can resume only with the same seed, so give `rng` a number.")
    seed = as_seed(rng)
    # The same in every cell, so that differences between cells are less noisy than the cells.
    seeds = stream(seed, Stream.REPLICATES).integers(2**53, size=replicates).tolist()

    keys = [(cell.world._kin(), cell.world._digest(), fingerprint(cell.method)) for cell in cells]
    groups: dict[str, dict[str, dict[str, Cell]]] = {}
    for (kin, world, method), cell in zip(keys, cells, strict=True):
        groups.setdefault(kin, {}).setdefault(world, {}).setdefault(method, cell)
    pieces, names, places = _cut(groups, seeds, bool(diagnostics))
    done = run_pieces(
        _run_piece,
        pieces,
        identity=fingerprint((_FORMAT_VERSION, VERSION, keys, seeds, bool(diagnostics))),
        checkpoint=checkpoint,
        n_jobs=n_jobs,
        progress=progress,
        description="Simulating",
    )
    frames = []
    for key, cell in zip(keys, cells, strict=True):
        parts = [done[name] for name in names[key[0]]]
        columns = {k: np.concatenate([part[k][:, places[key]] for part in parts]) for k in _FIELDS}
        labels = {name: [value] * replicates for name, value in cell.labels.items()}
        frames.append(
            pd.DataFrame({**labels, "replicate": range(replicates), "seed": seeds, **columns})
        )
    frame = pd.concat(frames, ignore_index=True)
    _warn_of_failures(frame["error"])
    return frame, seed


def _cut(
    groups: dict[str, dict[str, dict[str, Cell]]], seeds: list[int], diagnostics: bool
) -> tuple[dict[str, _Piece], dict[str, list[str]], dict[tuple[str, str, str], int]]:
    """The pieces by name, each group's names in order, and each cell's column in its group."""
    pieces, starts = {}, {}
    places: dict[tuple[str, str, str], int] = {}
    names: dict[str, list[str]] = {}
    for number, (kin, group) in enumerate(groups.items()):
        own = [(kin, world, method) for world, cells in group.items() for method in cells]
        places |= {key: column for column, key in enumerate(own)}
        members = [list(cells.values()) for cells in group.values()]
        worlds = [(cells[0].world, [cell.method for cell in cells]) for cells in members]
        size = max(1, min(_TESTS_A_PIECE // len(own), -(-len(seeds) // 16)))
        for start in range(0, len(seeds), size):
            name = f"{number}:{start}:{size}"
            pieces[name] = _Piece(worlds, seeds[start : start + size], diagnostics)
            starts[name] = start
            names.setdefault(kin, []).append(name)
    # Groups advance together, so the bar's estimate of the time left is fair.
    return {name: pieces[name] for name in sorted(pieces, key=starts.__getitem__)}, names, places


def _run_piece(piece: _Piece) -> dict[str, np.ndarray]:
    """Each field of `Record`, as (replicates, cells)."""
    simulators = [(world._simulator(), methods) for world, methods in piece.worlds]
    rows = []
    for seed in piece.seeds:
        shared = Shared(seed)
        rows.append([r for pair in simulators for r in _records(*pair, shared, piece.diagnostics)])
    return {k: np.array([[getattr(record, k) for record in row] for row in rows]) for k in _FIELDS}


def _records(
    simulator: Simulator, methods: list[Method], shared: Shared, diagnostics: bool
) -> list[Record]:
    try:
        replicate = simulator(shared)
    except Exception as error:
        return [_failure(error)] * len(methods)
    records = []
    for method in methods:
        try:
            records.append(apply(method, replicate, shared.seed, diagnostics))
        except Exception as error:
            records.append(_failure(error))
    return records


def _failure(error: Exception) -> Record:
    if isinstance(error, MemoryError):  # the machine's fault: a stored piece must not keep it
        raise error
    return Record(error=f"{type(error).__name__}: {error}"[:500])


def _warn_of_failures(errors: pd.Series) -> None:
    failed = errors[errors != ""]
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(errors)} tests failed, and are counted in the rates' `failed` "
            f"column. The most common error was: {failed.mode().iloc[0]}",
            ReliabilityWarning,
            stacklevel=4,
        )
