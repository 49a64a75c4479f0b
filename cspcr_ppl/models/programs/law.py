"""A program's law for given rows, evaluated in padded chunks so that few shapes are compiled."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cspcr_ppl.models.guards import ChangedModelError, as_model_error, float32_note
from cspcr_ppl.models.posterior import Parameters
from cspcr_ppl.models.programs.computations import Checks, RowKernels
from cspcr_ppl.models.programs.faults import bad_index, naming_faults, report_checks
from cspcr_ppl.models.programs.integration import Rule
from cspcr_ppl.models.programs.program import FEWEST_ROWS, Program
from cspcr_ppl.models.programs.sites import AS_GIVEN, IMPOSSIBLE
from cspcr_ppl.models.samplers import new_keys
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import take_rows
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.laws import Bounds, Law, Pending

Selection = slice | np.ndarray
ChunkInput = Callable[[Selection], np.ndarray]
_BUDGET = 2**22  # numbers that one kernel call may hold
_MOST_ROWS = 16384


def chunk_size(n: int, most: int) -> int:
    """The power of two that covers n rows, or the largest that is at most `most`."""
    return max(FEWEST_ROWS, min(1 << (n - 1).bit_length(), 1 << (max(most, 1).bit_length() - 1)))


def padded_chunks(n: int, size: int) -> Iterator[tuple[Selection, int]]:
    """Selections of `size` rows, and how many of them are real. The last row is the padding."""
    for start in range(0, n, size):
        if start + size <= n:
            yield slice(start, start + size), size
        else:
            yield _last_rows(start, size, n), n - start


@lru_cache(maxsize=8)
def _last_rows(start: int, size: int, n: int) -> np.ndarray:
    return np.minimum(np.arange(start, start + size), n - 1)


@dataclass(frozen=True)
class _Running:
    """Work that JAX has begun: for each chunk, its result, its checks and its real rows."""

    kernels: RowKernels
    chunks: list[tuple[Any, Checks, int]]

    def result(self) -> np.ndarray:
        """(batch, n, ...)."""
        pieces = [np.asarray(result)[:, :real] for result, _, real in self.chunks]
        return np.concatenate(pieces, axis=1, dtype=float)

    def failed_checks(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(name for _, checks, _ in self.chunks for name in checks.failed()))


@dataclass(frozen=True)
class ProgramLaw(Law):
    """The law for z (n, p) and x (..., n, k). Kernels see x's leading axes as one batch axis."""

    program: Program
    params: Parameters
    z: np.ndarray
    x: np.ndarray

    def chunk_size(self, batch: int, *rules: Rule | None) -> int:
        most = _BUDGET // (batch * self.program.computations.cost(*rules) + self.z.shape[1])
        return chunk_size(len(self.z), min(_MOST_ROWS, most))

    def batches(self, value: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """The joint batch shape, and x and value as (batch, n, columns)."""
        if self.x.ndim == value.ndim == 2 and len(value) == len(self.x):
            return (), self.x[None], value[None]
        shape = np.broadcast_shapes(self.x.shape[:-1], value.shape[:-1])
        return shape[:-1], _batched(self.x, shape), _batched(value, shape)

    def _launch(self, name: Hashable, xs: np.ndarray, more: ChunkInput | None = None) -> _Running:
        """Begin a kernel on every chunk, from the saved traces if the function has changed."""
        program = self.program
        with naming_faults(program, self.z, xs):
            if program.eager:
                program.check_unchanged()
            try:
                return self._launch_from(program.live, name, xs, more)
            except ChangedModelError:
                if program.saved is None or name not in program.saved.by_name:
                    raise
                return self._launch_from(program.saved, name, xs, more)

    def _launch_from(
        self, kernels: RowKernels, name: Hashable, xs: np.ndarray, more: ChunkInput | None
    ) -> _Running:
        chunks, size = [], kernels.n_rows or self._rows_for(name, len(xs))
        for rows, real in padded_chunks(len(self.z), size):
            inputs = [take_rows(self.z, rows), _columns(xs, rows), *([more(rows)] if more else [])]
            result, checks = kernels.by_name[name](self.params, *inputs)
            chunks.append((result, checks, real))
        return _Running(kernels, chunks)

    def _rows_for(self, name: Hashable, batch: int) -> int:
        return self.chunk_size(batch)

    def _finish(self, running: _Running, xs: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """The result, once its indices and arguments prove valid. Draws are their own `values`."""
        with as_model_error(self.program.subject):
            result = running.result()
        if self.program.has_indexing:
            self.check_indices(xs, np.nan_to_num(result, nan=1.0) if values is None else values)
        report_checks(running.failed_checks(), self.program.role)
        return result

    def check_indices(self, xs: np.ndarray, values: np.ndarray) -> None:
        """Refuse a row whose density depends on an index that is out of bounds."""
        running = self._launch("misread", xs, chunks_of(values))
        faults = np.argwhere(running.result().T)
        if not len(faults):
            return
        row, item = faults[0]
        copies = np.full(running.kernels.n_rows or FEWEST_ROWS, row)
        with np.errstate(all="ignore"):
            problem = running.kernels.describe_bad_index(
                self.params, self.z[copies], xs[item, copies], values[item, copies]
            )
        if problem:
            raise bad_index(self.program, problem, int(row), self.z[row], xs[item, row])

    def _check_finite(self, result: np.ndarray, what: str) -> None:
        if not (result < np.inf).all():
            names = [site.name for site in self.program.layout.observed]
            raise ModelError(
                f"{self.program.subject} gave a NaN or infinite {what} at sites {names}. Check "
                f"its arguments, and values on the edge of its support.{float32_note()}"
            )

    def start_moments(self) -> Pending:
        """Begin the mean and sd (..., n, 2) of a model whose only site is normal."""
        shape = self.x.shape[:-1]
        xs = _batched(self.x, shape)
        running = self._launch("normal", xs)
        return lambda: self._finish(running, xs, np.zeros((*xs.shape[:2], 1))).reshape(*shape, 2)

    def limits(self) -> np.ndarray:
        """Those of detection (..., n, columns, 2), with ∓inf where there is none."""
        running = self._launch("limits", _batched(self.x, self.x.shape[:-1]))
        with as_model_error(self.program.subject):
            return running.result().reshape(*self.x.shape[:-1], -1, 2)

    def check_given(self, value: np.ndarray) -> None:
        """Refuse a site whose `obs=` is not the data's own values, in any row."""
        _, xs, values = self.batches(value)
        running = self._launch("density", xs, chunks_of(values))
        with as_model_error(self.program.subject):
            failed = [check for check in running.failed_checks() if check[1] == AS_GIVEN]
        report_checks(failed, self.program.role)

    def _start_density(self, xs: np.ndarray, values: np.ndarray) -> Pending:
        running = self._launch("density", xs, chunks_of(values))
        return lambda: self._finish(running, xs, values)

    def start_log_prob(self, value: np.ndarray) -> Pending:
        batch, xs, values = self.batches(value)
        pending = self._start_density(xs, values)

        def finish() -> np.ndarray:
            density = pending().reshape(*batch, -1)
            self._check_finite(density, "log density")
            return np.where(density < IMPOSSIBLE / 2, -np.inf, density)

        return finish

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        return self.start_log_prob(value)()

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        limits.check_limit(
            "The number of draws for each row",
            size,
            limits.MAX_WORKING_CELLS // FEWEST_ROWS,  # However few the rows, a chunk is padded.
            "Draw fewer in each call.",
        )
        shape = np.broadcast_shapes(self.x.shape[:-1], (size, len(self.z)))
        xs = _batched(self.x, shape)

        def keys(_: Selection) -> np.ndarray:
            return np.tile(new_keys(rng, size), (len(xs) // size, 1))

        draws = self._finish(self._launch("sample", xs, keys), xs, None).reshape(*shape, -1)
        self._check_finite(draws, "draw")
        return draws

    def cdf_bounds(self, value: np.ndarray) -> Bounds | None:
        with as_model_error(self.program.subject):
            if not self.program.has_cdf:
                return None
        batch, xs, values = self.batches(value)
        ends = self._finish(self._launch("cdf", xs, chunks_of(values)), xs, values)
        self._check_finite(ends, "CDF")
        ends = np.clip(ends, 0, 1).reshape(*batch, *ends.shape[1:])
        return ends[..., 0], ends[..., 1]


def _batched(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(..., n, columns) at a batch `shape` that ends in n, as (batch, n, columns)."""
    width = values.shape[-1]
    if values.shape[:-1] != shape:
        values = np.broadcast_to(values, (*shape, width))
    return values.reshape(math.prod(shape[:-1]), shape[-1], width)


def chunks_of(values: np.ndarray) -> ChunkInput:
    if len(values) > 1:
        return lambda rows: values[:, rows]
    return lambda rows: take_rows(values[0], rows)[None]


def _columns(xs: np.ndarray, rows: Selection) -> np.ndarray:
    return xs[:, rows] if isinstance(rows, slice) else xs.take(rows, axis=1)
