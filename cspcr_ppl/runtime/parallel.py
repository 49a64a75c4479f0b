"""Running tasks here or on joblib's workers, which must compute as the caller does."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.threads import SharedContext, one_thread
from cspcr_ppl.runtime.version import VERSION

Task = TypeVar("Task")

# pandas, statsmodels and others swap the process's warning filters for a moment. Two threads that
# overlap in that leave the swap in place, and no lock can cover a user's method. So the caller's
# filters are put back when the threads have finished.
_restoring_filters = SharedContext(warnings.catch_warnings)


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, got {n_jobs!r}.")


def uses_workers(n_jobs: int | None) -> bool:
    """Whether tasks would leave the calling thread, under any enclosing `parallel_config`."""
    import joblib

    return bool(joblib.effective_n_jobs(n_jobs) != 1)


def jax_bits() -> int:
    """The precision that JAX has here, or would have if it were imported."""
    if "jax" in sys.modules:
        return 64 if sys.modules["jax"].config.jax_enable_x64 else 32
    flag = os.environ.get("JAX_ENABLE_X64", "").lower()
    return 64 if flag in ("1", "y", "yes", "t", "true", "on") else 32


def run_tasks(
    work: Callable[[Task], Mapping[str, Any]],
    tasks: Mapping[str, Task],
    keys: list[str],
    n_jobs: int | None,
    bits: int | None,
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Yield each of `keys` with its result, as it finishes. `bits` is None if JAX plays no part."""
    if not keys or not uses_workers(n_jobs):
        yield from (_run_task(work, key, tasks[key], bits, VERSION) for key in keys)
        return
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    streams = getattr(backend, "supports_return_generator", False)
    # Only backends that start processes use an initializer; a new one retires idle workers.
    start = {} if bits is None else {"initializer": _start_worker, "initargs": (bits,)}
    parallel = joblib.Parallel(
        n_jobs=n_jobs, batch_size=1, return_as="generator_unordered" if streams else "list", **start
    )
    remote = joblib.delayed(_run_task)
    with _restoring_filters if getattr(backend, "uses_threads", False) else nullcontext():
        yield from parallel(remote(work, key, tasks[key], bits, VERSION) for key in keys)


def _start_worker(bits: int) -> None:
    os.environ["JAX_ENABLE_X64"] = str(int(bits == 64))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", bits == 64)


def _run_task(
    work: Callable[[Task], Mapping[str, Any]], key: str, task: Task, bits: int | None, version: str
) -> tuple[str, dict[str, np.ndarray]]:
    if version != VERSION:
        raise InputError(
            f"A worker has cspcr-ppl {VERSION} and the caller has {version}, so their results "
            "could differ. Install the same release on every machine."
        )
    if bits is not None and jax_bits() != bits:
        raise InputError(
            f"A worker has {jax_bits()}-bit JAX and the caller has {bits}-bit, so their results "
            f"would differ. Start the workers with JAX_ENABLE_X64={int(bits == 64)}."
        )
    with one_thread:
        arrays = {name: np.asarray(value) for name, value in work(task).items()}
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"The result {name!r} of piece {key!r} must hold numbers or text.")
    return key, arrays
