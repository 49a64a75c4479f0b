"""A factor as the user declared it, and how each kind is fitted and bound to columns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.gaussian import Gaussian, GaussianFactor, fit_gaussian
from cspcr_ppl.models.posterior import FitOptions, Posterior
from cspcr_ppl.models.regression.families import Family
from cspcr_ppl.models.regression.fitting import bind_regressions, fit_regressions
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.errors import ModelError, PrecisionWarning
from cspcr_ppl.runtime.threads import one_thread

if TYPE_CHECKING:
    from cspcr_ppl.models.programs.program import Program


@dataclass(frozen=True)
class Declared:
    """`spec` is a NumPyro function, a family, or a dict of families by column."""

    role: str
    spec: Any
    known: Posterior | Supplied | None = None

    def __post_init__(self) -> None:
        parts = list(self.spec.values()) if isinstance(self.spec, Mapping) else [self.spec]
        if isinstance(self.spec, type):
            problem = f"the class {self.spec.__name__}; write {self.spec.__name__}()"
        elif self.is_program:
            problem = "" if callable(self.spec) else repr(self.spec)
        else:
            wanted = Gaussian if self.role == "z" else Family
            problem = "" if parts and all(isinstance(p, wanted) for p in parts) else repr(self.spec)
        if problem:
            ready = "Gaussian()" if self.role == "z" else "a regression family such as Linear()"
            raise ModelError(f"{self.role} must be a NumPyro function or {ready}, got {problem}.")

    @property
    def is_program(self) -> bool:
        return not isinstance(self.spec, Family | Gaussian | Mapping)

    def describe(self) -> str:
        if isinstance(self.spec, Mapping):
            return ", ".join(f"{name}: {type(part).__name__}" for name, part in self.spec.items())
        return getattr(self.spec, "__name__", type(self.spec).__name__)

    def _families(self, block: Block) -> list[Family]:
        if not isinstance(self.spec, Mapping):
            return [self.spec] * len(block)
        if set(self.spec) != set(block.names):
            raise ModelError(
                f"The families of {self.role!r} are for columns {list(self.spec)}, but the data "
                f"has {list(block.names)}."
            )
        return [self.spec[name] for name in block.names]

    def _program(self, schema: Schema, integer_x: bool) -> "Program":
        import jax

        from cspcr_ppl.models.programs.program import Signature, program_for

        width, flat = (
            (0, False) if self.role == "z" else (len(schema.z.design_names), schema.z.flat)
        )
        block = schema[self.role] if len(schema[self.role]) else None
        integer_x = integer_x and self.role == "v"
        x64 = bool(jax.config.read("jax_enable_x64"))
        return program_for(self.spec, Signature(self.role, block, width, flat, integer_x, x64))

    def default_block(self, schema: Schema, integer_x: bool) -> Block:
        """The columns that this factor would draw, where no data names them."""
        if self.is_program:
            return self._program(schema, integer_x).layout.block
        if isinstance(self.spec, Mapping):
            return Block(tuple(map(Column, self.spec)))
        if isinstance(self.spec, Gaussian) and isinstance(self.known, Supplied):
            return Block.unnamed("z", np.shape(self.known.values.get("loc", [0]))[-1])
        return Block.unnamed(self.role, 1)

    @one_thread
    def fit(
        self, data: Data, integer_x: bool, options: FitOptions, rng: np.random.Generator
    ) -> "Declared":
        if isinstance(self.known, Supplied):
            return self
        if isinstance(self.spec, Gaussian):
            return replace(self, known=fit_gaussian(data))
        if not self.is_program:
            families = self._families(data.schema[self.role])
            return replace(self, known=fit_regressions(self.role, families, data, options, rng))
        from cspcr_ppl.models.programs.fitting import fit_program

        program = self._program(data.schema, integer_x)
        if not program.layout.parameters:
            return self
        return replace(self, known=fit_program(program, *arguments(data, self.role), options, rng))

    def bind(self, schema: Schema, integer_x: bool) -> Factor:
        known = self.known
        if self.is_program:
            from cspcr_ppl.models.programs.factor import ProgramFactor

            program = self._program(schema, integer_x)
            shapes = {name: part.shape for name, part in program.layout.parameters.items()}
            if shapes and known is None:
                raise self._unfitted(str(list(shapes)))
            posterior = known.posterior(shapes, self.role) if isinstance(known, Supplied) else known
            return ProgramFactor(program, posterior)
        if known is None:
            raise self._unfitted(f"({self.describe()})")
        if isinstance(self.spec, Gaussian):
            return GaussianFactor(len(schema.z), known)
        return bind_regressions(self.role, self._families(schema[self.role]), schema, known)

    def _unfitted(self, which: str) -> ModelError:
        return ModelError(
            f"The model of {self.role!r} has unfitted parameters {which}. Use the model that "
            f"`fit(data)` returns, or supply them with `with_posterior({self.role}=...)`."
        )


def arguments(data: Data, role: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A factor's value and its parents z and x."""
    return (
        data.codes[role],
        data.z[:, :0] if role == "z" else data.z,
        data.x if role == "v" else None,
    )


def warn_if_rounded(data: Data) -> None:
    """Warn where single precision would move a column by a thousandth of its spread."""
    import jax

    if jax.config.read("jax_enable_x64"):
        return
    for role in "zxv":
        values = data.codes[role][:: len(data) // 64 + 1]
        size, spread = np.abs(values).max(axis=0), np.ptp(values, axis=0)
        distorted = (spread > 0) & (
            (size * 2.0**-23 > 1e-3 * spread) | (size > 1e18) | (size < 1e-18)
        )
        for k in np.flatnonzero(distorted)[:1]:
            warnings.warn(
                f"Column {data.schema[role].names[k]!r} is too large, small or far from zero "
                "for float32, in which your NumPyro models run. Centre and scale it, or call "
                "numpyro.enable_x64() before you define the models.",
                PrecisionWarning,
                stacklevel=4,
            )
