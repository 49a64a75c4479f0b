"""Run cells over replicates: here, on workers, or from a checkpoint, with the same results."""

import os
import uuid
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.checkpoints import Run
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.parallel import check_jobs, jax_bits, uses_workers
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.runtime.store import Store
from cspcr_ppl.runtime.version import VERSION
from cspcr_ppl.studies.cells import (
    Cell,
    Place,
    Runner,
    cut,
    grouped,
    joined,
    pieces_of,
    run_piece,
    storable,
)
from cspcr_ppl.studies.checking import Checker, Expected, WorkerDiffersError, run_on_worker
from cspcr_ppl.studies.keys import lasting_key

_MOST_TESTS = 20_000_000
_MOST_RUNNERS = 64  # kept between pieces; each holds its worlds' models and reference rows
_ALONE = "The study runs without workers, and so takes longer"
_SEED_ADVICE = "Take all of its randomness from the `rng` that it is given, or from a fixed seed."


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
    check_jobs(n_jobs)
    if checkpoint is not None and rng is None:
        raise InputError("A study can resume only with the same seed, so give `rng` a number.")
    seed = as_seed(rng)
    study = _Study(cells, replicates, seed, bool(diagnostics), progress)
    if checkpoint is None and not uses_workers(n_jobs):
        study.run_here()
    else:
        study.run_checked(n_jobs, checkpoint)
    frame = study.frame()
    _warn_of_failures(frame["error"])
    return frame, seed


class _Study:
    def __init__(
        self,
        cells: Sequence[Cell],
        replicates: int,
        seed: int,
        diagnostics: bool,
        progress: Progress,
    ) -> None:
        self.cells, self.replicates = cells, int(replicates)
        self.groups, self.places = grouped(cells, seed, diagnostics)
        self.pieces = pieces_of(self.groups, cut(self.groups, self.replicates), self.replicates)
        self.run = Run(jax_bits(), progress, "Simulating")

    def run_here(self) -> None:
        """Finish the study in this thread, binding each group's models once for all its pieces."""
        runner = lru_cache(_MOST_RUNNERS)(lambda number: Runner(self.groups[number]))
        self.run.finish(lambda piece: run_piece(piece, runner(piece.number)), self.pieces, n_jobs=1)

    def run_checked(self, n_jobs: int | None, checkpoint: str | os.PathLike[str] | None) -> None:
        """Finish the study, taking from a checkpoint or a worker only what the caller repeats."""
        run, store = self.run, None
        if checkpoint is not None:
            # The number of replicates is left out, so that a later call can ask for more.
            identity = digest((VERSION, lasting_key(self.groups), self._labels()))
            store = run.store = Store(checkpoint, identity, run.bits)
        checker = Checker(self.groups)
        if store is not None and store.manifest:
            self._resume(store, checker)
        else:
            checker.find_random()
            if store is not None:
                self._begin(store, checker)

        resumed = set(run.done)
        if uses_workers(n_jobs) and len(resumed) < len(self.pieces):
            self._run_on_workers(checker, n_jobs)
            if len(run.done) < len(self.pieces):
                self.run_here()
        else:
            self.run_here()

        new = [key for key in run.done if key not in resumed]
        if new and (place := checker.spot_check(self.pieces, run.done)):
            run.discard(new)
            raise InputError(
                f"The cell {self._title(place)} gave another result when a replicate was run "
                "again, so this call's work is discarded. One of its functions changed during the "
                "run, differs on a worker, or has randomness of its own. Leave settings alone "
                "while a study runs, seed all that is random, or try n_jobs=1."
            )

    def _begin(self, store: Store, checker: Checker) -> None:
        details = {"cells": self._labels(), "probes": checker.probes, "random": checker.random}
        store.begin("study", list(self.pieces), **details)
        if checker.random:
            _warn(
                f"This study cannot be resumed, since the cell {self._title(checker.random[0])} "
                f"gives other results each time it runs. {_SEED_ADVICE}"
            )

    def _resume(self, store: Store, checker: Checker) -> None:
        """Take up the stored pieces, and list any new ones. No refusal comes after a write."""
        if random := store.manifest["random"]:
            store.refuse(
                f"cannot be checked, since the cell {self._title(tuple(random[0]))} gave other "
                f"results each time it ran. {_SEED_ADVICE.removesuffix('.')}"
            )
        changed = "belongs to a run with other functions or settings"
        if differences := checker.differences(store.manifest["probes"]):
            place, reading = next(iter(differences.items()))
            store.refuse(f"{changed}: {reading} has changed in the cell {self._title(place)}")
        stored = store.manifest["keys"]
        added = cut(self.groups, self.replicates, stored)
        self.pieces = pieces_of(self.groups, stored + added, self.replicates)
        self.run.done = {key: arrays for key, arrays in store.load().items() if key in self.pieces}
        if other := checker.spot_check(self.pieces, self.run.done):
            store.refuse(f"{changed}: a result has changed in the cell {self._title(other)}")
        store.extend(added)
        self.run.discard(checker.outdated(self.pieces, self.run.done))

    def _run_on_workers(self, checker: Checker, n_jobs: int | None) -> None:
        """Run what the workers can be trusted with, and warn if the rest is left to the caller."""
        if checker.random:
            _warn(
                f"{_ALONE}: the cell {self._title(checker.random[0])} gives other results each "
                f"time it runs, so workers cannot be checked. {_SEED_ADVICE}"
            )
            return
        if checker.opaque:
            _warn(
                f"{_ALONE}: the cell {self._title(checker.opaque[0])} fails or gives only p-values "
                "of 0 and 1 in its first replicates, so workers cannot be checked. Mend it, or run "
                "it in a study of its own."
            )
            return
        name, resumed = uuid.uuid4().hex, set(self.run.done)
        expected = [Expected(name, own) for own in checker.probes]
        tasks = {key: (piece, expected[piece.number]) for key, piece in self.pieces.items()}
        try:
            self.run.finish(run_on_worker, tasks, n_jobs)
        except WorkerDiffersError as error:
            number, column, reading = error.args
            _warn(
                f"{_ALONE}: on a worker, {reading} differs in the cell "
                f"{self._title((number, column))}. Workers import your modules anew, so they lack "
                "any setting made at run time. Pass such a value in a closure, functools.partial "
                "or outcome_params."
            )
        new = {key: arrays for key, arrays in self.run.done.items() if key not in resumed}
        self.run.discard(checker.outdated(self.pieces, new))

    def _labels(self) -> list[dict[str, Any]]:
        """Each cell's labels and place, as a checkpoint stores them."""
        return [
            {"labels": {k: storable(v) for k, v in cell.labels.items()}, "place": place}
            for cell, place in zip(self.cells, self.places, strict=True)
        ]

    def _title(self, place: Place) -> str:
        labels = self.cells[self.places.index(place)].labels
        return "(" + ", ".join(f"{name}={value!r}" for name, value in labels.items()) + ")"

    def frame(self) -> pd.DataFrame:
        results, count, frames = joined(self.pieces, self.run.done), self.replicates, []
        for cell, (number, column) in zip(self.cells, self.places, strict=True):
            labels = {name: [value] * count for name, value in cell.labels.items()}
            columns = {name: array[:count, column] for name, array in results[number].items()}
            frames.append(pd.DataFrame({**labels, "replicate": range(count), **columns}))
        return pd.concat(frames, ignore_index=True)


def _warn(message: str) -> None:
    """Warn of a slower or unresumable run, whose results are still sound."""
    warnings.warn(message, RuntimeWarning, stacklevel=6)


def _warn_of_failures(errors: pd.Series) -> None:
    failed = errors[errors != ""]
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(errors)} tests failed, and are counted in the rates' `failed` "
            f"column. The most common error was: {failed.mode().iloc[0]}",
            ReliabilityWarning,
            stacklevel=4,
        )
