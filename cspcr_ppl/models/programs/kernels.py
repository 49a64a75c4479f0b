"""A model's row-by-row computations over a batch, with their argument checks gathered."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cspcr_ppl.models.programs import indices
from cspcr_ppl.models.programs.computations import Computations
from cspcr_ppl.models.programs.tracing import Trace, trace

Compute = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Checks:
    """Whether each (site, argument) is valid, in one array so that it is fetched once."""

    valid: Any
    names: tuple[tuple[str, str], ...] = field(metadata={"static": True})

    def failed(self) -> list[tuple[str, str]]:
        return [name for name, ok in zip(self.names, np.asarray(self.valid), strict=True) if not ok]


class RowKernels:
    """Each kernel takes parameters, z (n, p), and x and maybe one more input with a batch axis.

    `by_name` has a kernel for each of `sources`, which returns its result and its `Checks`. The
    kernel "misread" tells which densities depend on an index that is out of bounds. `n_rows` is
    set if the sources accept only that many rows.
    """

    def __init__(
        self,
        computations: Computations,
        sources: Mapping[str, Compute],
        compiled: Callable[[Compute], Compute],
        n_rows: int | None = None,
    ) -> None:
        self._computations, self._sources, self.n_rows = computations, sources, n_rows
        self.by_name = {
            name: compiled(partial(self._batched, source))
            for name, source in {**sources, "misread": self._misread}.items()
        }

    def _batched(self, source: Compute, params: Any, z: Any, *inputs: Any) -> tuple[Any, Checks]:
        result, valid = self._computations.over_batch(partial(source, params, z), *inputs)
        return result, Checks(jnp.array([ok.all() for ok in valid.values()]), tuple(valid))

    def _traced_density(self, params: Any, *rows: Any) -> tuple[Trace, Any, int]:
        """The density's trace, its arguments, and the number of rows that the model sees."""
        density = self._sources["density"]
        if not self._computations.eager:
            return trace(density, params, *rows), (params, *rows), len(rows[0])
        z, x, data = rows
        traced = trace(lambda params, data: density(params, z, x, data), params, data)
        return traced, (params, data), len(self._computations.function.anchored(z, x)[0])

    def _misread(self, params: Any, *rows: Any) -> tuple[Any, dict[Any, Any]]:
        return indices.misread(*self._traced_density(params, *rows)), {}

    def describe_bad_index(self, params: Any, *rows: Any) -> str | None:
        return indices.describe_bad_index(*self._traced_density(params, *rows))
