"""A program's law for given rows, evaluated in padded chunks so that few shapes are compiled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cspcr_ppl.models.posterior import Parameters
from cspcr_ppl.models.programs.program import Program
from cspcr_ppl.models.programs.sites import IMPOSSIBLE
from cspcr_ppl.models.samplers import new_keys
from cspcr_ppl.runtime.arrays import take_rows
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.laws import Bounds, Law, Pending

Chunks = Iterator[tuple[slice | np.ndarray, int]]
_BUDGET = 2**22  # numbers that one kernel call may hold


def padded_chunks(n: int, most: int) -> Chunks:
    """Row selections whose lengths are one power of two, and how many of their rows are real."""
    size = max(64, min(1 << (n - 1).bit_length(), 1 << (max(most, 1).bit_length() - 1)))
    for start in range(0, n, size):
        if start + size <= n:
            yield slice(start, start + size), size
        else:
            yield _last_rows(start, size, n), n - start


@lru_cache(maxsize=8)
def _last_rows(start: int, size: int, n: int) -> np.ndarray:
    return np.minimum(np.arange(start, start + size), n - 1)


@dataclass(frozen=True)
class ProgramLaw(Law):
    program: Program
    params: Parameters
    z: np.ndarray
    x: np.ndarray

    def chunks(self, batch: int) -> Chunks:
        most = _BUDGET // (batch * self.program.layout.cost + self.z.shape[1])
        return padded_chunks(len(self.z), min(16384, most))

    def batches(self, value: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """The joint batch shape, x as (B, n) and value as (B, n, columns)."""
        if self.x.ndim == value.ndim - 1 == 1 and len(value) == len(self.x):
            return (), self.x[None], value[None]
        shape, width = np.broadcast_shapes(self.x.shape, value.shape[:-1]), value.shape[-1]
        values = np.broadcast_to(value, (*shape, width)).reshape(-1, shape[-1], width)
        return shape[:-1], np.broadcast_to(self.x, shape).reshape(-1, shape[-1]), values

    def start(self, kernel: Callable[..., Any], value: np.ndarray | None = None) -> Pending:
        if value is None:
            return self._start(kernel, self.x.shape[:-1], self.x.reshape(-1, len(self.z)), None)
        batch, xs, values = self.batches(value)

        def picked(rows: Any) -> np.ndarray:
            return values[:, rows] if len(xs) > 1 else take_rows(values[0], rows)[None]

        return self._start(kernel, batch, xs, picked)

    def _start(
        self,
        kernel: Callable[..., Any],
        batch: tuple[int, ...],
        xs: np.ndarray,
        more: Callable[[Any], np.ndarray] | None,
    ) -> Pending:
        running: list[tuple[Any, ...]] = []
        for rows, real in self.chunks(len(xs)):
            inputs = [take_rows(self.z, rows), _columns(xs, rows), *([more(rows)] if more else [])]
            running.append((*kernel(self.params, *inputs), real))

        def finish() -> np.ndarray:
            for _, checks, _ in running:
                for site, argument in checks.failed():
                    raise _invalid(site, argument, self.program.signature.role)
            pieces = [np.asarray(result)[:, :real] for result, _, real in running]
            joined = np.concatenate(pieces, axis=1, dtype=float)
            return joined.reshape(*batch, *joined.shape[1:])

        return finish

    def _checked(self, pending: Pending, what: str) -> np.ndarray:
        result = pending()
        if not (result < np.inf).all():
            names = [site.name for site in self.program.layout.observed]
            raise ModelError(
                f"The model of {self.program.signature.role!r} gave a NaN or infinite {what} at "
                f"sites {names}. Check its arguments, and values on the edge of its support."
            )
        return result

    def start_log_prob(self, value: np.ndarray) -> Pending:
        pending = self.start(self.program.density, value)

        def finish() -> np.ndarray:
            density = self._checked(pending, "log density")
            return np.where(density < IMPOSSIBLE / 2, -np.inf, density)

        return finish

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        return self.start_log_prob(value)()

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        shape = np.broadcast_shapes(self.x.shape, (size, len(self.z)))
        xs = np.broadcast_to(self.x, shape).reshape(-1, len(self.z))

        def keys(_: Any) -> np.ndarray:
            return np.tile(new_keys(rng, size), (len(xs) // size, 1))

        return self._checked(self._start(self.program.sample, shape[:-1], xs, keys), "draw")

    def cdf_bounds(self, value: np.ndarray) -> Bounds | None:
        if not self.program.layout.has_cdf:
            return None
        ends = np.clip(self._checked(self.start(self.program.cdf, value), "CDF"), 0, 1)
        return ends[..., 0], ends[..., 1]


def _columns(xs: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    return xs[:, rows] if isinstance(rows, slice) else xs.take(rows, axis=1)


def _invalid(site: str, argument: str, role: str) -> ModelError:
    if argument == "carry":
        return ModelError(
            f"Site {site!r} in the model of {role!r} is not a first-order Markov chain: the "
            "scan's carry remembers earlier latents, so they cannot be summed out. Carry only "
            "the current state, or merge the history into one latent."
        )
    return ModelError(
        f"Site {site!r} in the model of {role!r} has an invalid {argument!r} for some rows: "
        "NaN, or outside its range. Scales must be positive and probabilities must sum to 1."
    )
