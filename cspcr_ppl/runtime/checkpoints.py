"""Keyed pieces of work, run through joblib and kept on disk so that a run can resume."""

import hashlib
import json
import os
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import atomic_path, write_text
from cspcr_ppl.runtime.threads import one_thread

Arrays = dict[str, np.ndarray]
Progress = bool | Callable[[int, int], None]
Task = TypeVar("Task")

_FORMAT = "cspcr-checkpoint"
_VERSION = 1
_MANIFEST = "checkpoint.json"


def run_pieces(
    work: Callable[[Task], Mapping[str, Any]],
    tasks: Mapping[str, Task],
    *,
    identity: str,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: Progress = True,
    description: str = "Working",
    uses_jax: bool = True,
) -> dict[str, Arrays]:
    """Return `work(task)` for each key of `tasks`, in the order of `tasks`.

    Parameters
    ----------
    work : callable
        Maps one task to named arrays of numbers, booleans or text. It must take its randomness
        from the task alone. It runs with one BLAS thread, since a sum's rounding depends on how
        threads split it.
    tasks : mapping
        A task is looked up only when it is about to run, so the mapping may be lazy.
    identity : str
        A digest of everything that the results depend on. A checkpoint of another is refused.
    checkpoint : path, optional
        A folder in which each finished piece is stored. Pieces found there are not run again.
    n_jobs : int, optional
        As in joblib. None leaves the choice to an enclosing `joblib.parallel_config`.
    progress : bool or callable
        True shows a bar when standard error is a terminal. A callable gets (finished, total).
    description : str
        The label of the bar.
    uses_jax : bool
        Whether the results depend on JAX's precision. If so, the checkpoint and every worker
        must have the caller's.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, got {n_jobs!r}.")
    bits = _jax_bits() if uses_jax else None
    store = None if checkpoint is None else _Store(Path(checkpoint), identity, bits)
    done = {} if store is None else store.load(list(tasks))
    waiting = [key for key in tasks if key not in done]
    with _reporter(progress, description, len(done), len(tasks)) as report:
        report(len(done), len(tasks))
        for key, arrays in _dispatch(work, tasks, waiting, n_jobs, bits):
            if store is not None:
                store.save(key, arrays)
            done[key] = arrays
            report(len(done), len(tasks))
    return {key: done[key] for key in tasks}


class _Store:
    """A manifest, and one `.npz` file for each finished piece."""

    def __init__(self, folder: Path, identity: str, bits: int | None) -> None:
        self.folder = folder
        wanted = {"format": _FORMAT, "version": _VERSION, "identity": identity, "jax_bits": bits}
        if (folder / _MANIFEST).is_file():
            self._check(wanted)
            return
        if folder.exists() and not folder.is_dir():
            raise InputError(f"The checkpoint {folder} is a file; give a new or empty folder.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # A run killed while it wrote its manifest leaves only a scratch file.
            others = sorted(p.name for p in folder.iterdir() if not p.name.startswith(".partial-"))
            if others:
                raise InputError(
                    f"The folder {folder} is not a checkpoint and holds other things, such as "
                    f"{others[0]}; give a new or empty folder."
                )
            write_text(folder / _MANIFEST, json.dumps(wanted, indent=2) + "\n")
        except OSError as error:
            raise InputError(f"Cannot keep a checkpoint in {folder}: {error}.") from error

    def _check(self, wanted: dict[str, Any]) -> None:
        try:
            found = json.loads((self.folder / _MANIFEST).read_text(encoding="utf-8"))
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("format") != _FORMAT:
            problem = f"has a {_MANIFEST} that is damaged or belongs to another program"
        elif found.get("version") != _VERSION:
            problem = f"has format version {found.get('version')}, and this is version {_VERSION}"
        elif found.get("identity") != wanted["identity"]:
            problem = "belongs to a run with other data, models, options or seed"
        elif found.get("jax_bits") != wanted["jax_bits"]:
            problem = (
                f"was computed with {found.get('jax_bits')}-bit JAX, "
                f"and this process has {wanted['jax_bits']}-bit"
            )
        else:
            return
        raise InputError(f"The checkpoint {self.folder} {problem}; give another folder.")

    def _path(self, key: str) -> Path:
        # Keys are the user's text: too long, or unsafe, as file names.
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"

    def load(self, keys: list[str]) -> dict[str, Arrays]:
        found = {}
        for key in keys:
            try:
                with self._path(key).open("rb") as file, np.load(file) as stored:
                    found[key] = {name.removeprefix("_"): stored[name] for name in stored.files}
            except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
                continue  # a damaged piece is run again, like a missing one
        return found

    def save(self, key: str, arrays: Arrays) -> None:
        # The prefix keeps names such as "file" apart from savez's own arguments.
        named: dict[str, Any] = {f"_{name}": array for name, array in arrays.items()}
        with atomic_path(self._path(key)) as scratch:
            np.savez_compressed(scratch, **named)


def _dispatch(
    work: Callable[[Task], Mapping[str, Any]],
    tasks: Mapping[str, Task],
    keys: list[str],
    n_jobs: int | None,
    bits: int | None,
) -> Iterator[tuple[str, Arrays]]:
    """Yield each piece as it finishes."""
    if not keys:
        return
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    streams = getattr(backend, "supports_return_generator", False)
    # Only backends that start processes use an initializer; a new one retires idle workers.
    start = {} if bits is None else {"initializer": _start_worker, "initargs": (bits,)}
    parallel = joblib.Parallel(
        n_jobs=n_jobs, batch_size=1, return_as="generator_unordered" if streams else "list", **start
    )
    yield from parallel(joblib.delayed(_run_piece)(work, key, tasks[key], bits) for key in keys)


def _jax_bits() -> int:
    """The precision that JAX has here, or would have if it were imported."""
    if "jax" in sys.modules:
        return 64 if sys.modules["jax"].config.jax_enable_x64 else 32
    flag = os.environ.get("JAX_ENABLE_X64", "").lower()
    return 64 if flag in ("1", "y", "yes", "t", "true", "on") else 32


def _start_worker(bits: int) -> None:
    os.environ["JAX_ENABLE_X64"] = str(int(bits == 64))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", bits == 64)


def _run_piece(
    work: Callable[[Task], Mapping[str, Any]], key: str, task: Task, bits: int | None
) -> tuple[str, Arrays]:
    if bits is not None and _jax_bits() != bits:
        raise InputError(
            f"A worker has {_jax_bits()}-bit JAX and the caller has {bits}-bit, so their results "
            f"would differ. Start the workers with JAX_ENABLE_X64={int(bits == 64)}."
        )
    with one_thread:
        arrays = {name: np.asarray(value) for name, value in work(task).items()}
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"The result {name!r} of piece {key!r} must hold numbers or text.")
    return key, arrays


@contextmanager
def _reporter(
    progress: Progress, description: str, finished: int, total: int
) -> Iterator[Callable[[int, int], None]]:
    if callable(progress):
        yield progress
    elif progress and sys.stderr is not None and sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        with bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            line = bar.add_task(description, total=total, completed=finished)
            yield lambda finished, _: bar.update(line, completed=finished)
    else:
        yield lambda *_: None
