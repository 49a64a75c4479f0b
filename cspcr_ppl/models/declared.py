"""A factor as the user declared it, and how each kind is fitted and bound to columns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.learners.terms import Term, from_table
from cspcr_ppl.models.binding import Binding, binding_to, unfitted
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.gaussian import Gaussian, GaussianFactor, fit_gaussian
from cspcr_ppl.models.guards import USE_X64, in_float32
from cspcr_ppl.models.posterior import FitOptions, Posterior
from cspcr_ppl.models.regression.families import Family, Linear
from cspcr_ppl.models.regression.fitting import bind_regressions, fit_regressions
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.errors import ModelError, PrecisionWarning
from cspcr_ppl.runtime.threads import one_thread

if TYPE_CHECKING:
    from cspcr_ppl.models.programs.declaration import Declaration


@dataclass(frozen=True)
class Declared:
    """`spec` is a NumPyro function, a family, or a dict of families by column.

    `known` is what has been fitted or supplied. A function may be declared for several `roles`,
    which then share its posterior, and it has a `population` if both of them share it. `binding`
    is set only on the copy that `within` makes for one call.
    """

    role: str
    spec: Any
    known: Posterior | Supplied | None = None
    roles: str = ""
    population: int | None = None
    binding: Binding | None = field(default=None, compare=False, repr=False, kw_only=True)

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
        return is_function(self.spec)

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

    def within(self, binding: Binding) -> "Declared":
        return replace(self, binding=binding) if self.is_program else self

    def declaration(self, binding: Binding | None = None) -> "Declaration":
        from cspcr_ppl.models.programs.declaration import Declaration

        binding = self.binding or binding or Binding()
        return Declaration(self.spec, self.role, self.roles or self.role, self.population, binding)

    def default_block(self, schema: Schema, integer_x: bool) -> Block:
        """The columns that this factor would draw, where no data names them."""
        if self.is_program:
            return self.declaration().default_block(schema, integer_x)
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
        known = self.declaration(binding_to(data)).fit(data, integer_x, options, rng)
        return replace(self, known=known, binding=None)

    def confounding_terms(self, schema: Schema) -> list[Term] | None:
        """Those that X's fit found, if its search was the one that a model of V would make."""
        if self.role != "x" or self.is_program or not isinstance(self.known, Posterior):
            return None
        if self._families(schema.x) != [Linear(terms="auto")]:
            return None
        return list(from_table(self.known.point.get("terms", np.empty((0, 5)))))

    def bind(self, schema: Schema, integer_x: bool) -> Factor:
        known = self.known
        if self.is_program:
            return self.declaration().factor(schema, integer_x, known)
        if known is None:
            raise unfitted(self.role, f"({self.describe()})")
        if isinstance(self.spec, Gaussian):
            return GaussianFactor(len(schema.z), known)
        return bind_regressions(self.role, self._families(schema[self.role]), schema, known)


def is_function(spec: object) -> bool:
    """Whether it is to be run as a NumPyro function: it is none of the library's own factors."""
    return not isinstance(spec, Family | Gaussian | Mapping)


def arguments(data: Data, role: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A factor's value and its parents z and x."""
    return (
        data.codes[role],
        data.z[:, :0] if role == "z" else data.z,
        data.codes["x"] if role == "v" else None,
    )


def warn_if_rounded(data: Data) -> None:
    """Warn where single precision would move a column by a thousandth of its spread."""
    if not in_float32():
        return
    for role in "zxv":
        values = data.codes[role][:: len(data) // 64 + 1]
        size, spread = np.abs(values).max(axis=0), np.ptp(values, axis=0)
        distorted = (spread > 0) & (
            (size * 2.0**-23 > 1e-3 * spread) | (size > 1e18) | (size < 1e-18)
        )
        if distorted.any():
            name = data.schema[role].names[distorted.argmax()]
            warnings.warn(
                f"Column {name!r} is too large, small or far from zero for float32, in which your "
                f"NumPyro models run. Centre and scale it, or {USE_X64}.",
                PrecisionWarning,
                stacklevel=4,
            )
