"""Keyed pieces of work, run in parallel and kept on disk so that a run can resume."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from cspcr_ppl.runtime.parallel import check_jobs, jax_bits, run_tasks
from cspcr_ppl.runtime.progress import Progress, reporter
from cspcr_ppl.runtime.store import Arrays, Store

Task = TypeVar("Task")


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
    kind: str = "pieces",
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
        A digest cannot cover a user's function; `studies/probes.py` shows how to check one.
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
    kind : str
        What the pieces hold, which tells `read_checkpoint` how to make a frame of them.
    """
    check_jobs(n_jobs)
    bits = jax_bits() if uses_jax else None
    run = Run(bits, progress, description)
    if checkpoint is not None:
        run.store = Store(checkpoint, identity, bits)
        run.store.begin(kind, list(tasks))
        run.done = run.store.load()
    run.finish(work, tasks, n_jobs)
    return {key: run.done[key] for key in tasks}


@dataclass
class Run:
    """The steps of `run_pieces`, for a caller that checks the pieces between them."""

    bits: int | None
    progress: Progress
    description: str
    store: Store | None = None
    done: dict[str, Arrays] = field(default_factory=dict)

    def finish(
        self,
        work: Callable[[Task], Mapping[str, Any]],
        tasks: Mapping[str, Task],
        n_jobs: int | None,
    ) -> None:
        """Run the tasks that are not done, and store each as it ends."""
        waiting = [key for key in tasks if key not in self.done]
        with reporter(self.progress, self.description, len(self.done), len(tasks)) as report:
            report(len(self.done), len(tasks))
            for key, arrays in run_tasks(work, tasks, waiting, n_jobs, self.bits):
                if self.store is not None:
                    self.store.save(key, arrays)
                self.done[key] = arrays
                report(len(self.done), len(tasks))

    def discard(self, keys: list[str]) -> None:
        """Forget pieces that have proved wrong, on disk too."""
        for key in keys:
            del self.done[key]
            if self.store is not None:
                self.store.discard(key)
