"""A factor as the user declared it, and how each kind is fitted and bound to columns."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.learners.terms import Term, from_table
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
    from cspcr_ppl.models.programs.program import Program


@dataclass(frozen=True)
class Binding:
    """What the factors that are bound in one call share.

    `parents` gives z and x in the rows at hand, for a NumPyro function that must see values.
    `programs` keeps each function's trace, so that the call takes it only once.
    """

    parents: Callable[[], tuple[np.ndarray, np.ndarray] | None] = lambda: None
    programs: dict[Any, "Program"] = field(default_factory=dict)


@dataclass(frozen=True)
class Declared:
    """`spec` is a NumPyro function, a family, or a dict of families by column.

    `known` is what has been fitted or supplied. `binding` is set only on the copy that `within`
    makes for one call.
    """

    role: str
    spec: Any
    known: Posterior | Supplied | None = None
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

    def within(self, binding: Binding) -> "Declared":
        return replace(self, binding=binding) if self.is_program else self

    def _program(
        self, schema: Schema, integer_x: bool, binding: Binding, known: object
    ) -> "Program":
        from cspcr_ppl.models.programs.factor import fit_record
        from cspcr_ppl.models.programs.function import Signature
        from cspcr_ppl.models.programs.program import program_for

        has_z = self.role != "z"
        signature = Signature(
            role=self.role,
            block=schema[self.role] if len(schema[self.role]) else None,
            z_width=len(schema.z.design_names) if has_z else 0,
            flat_z=has_z and schema.z.flat,
            integer_x=integer_x and self.role == "v",
            x64=not in_float32(),
        )
        record = fit_record(known)
        # A function that counts groups must count those of its fit, whatever rows are at hand.
        fit_rows = record.trial if record else None

        def parents() -> tuple[np.ndarray, np.ndarray] | None:
            return fit_rows or (binding.parents() if has_z else None)

        key = id(self.spec), id(fit_rows), signature
        if key not in binding.programs:
            binding.programs[key] = program_for(self.spec, signature, parents)
        return binding.programs[key]

    def default_block(self, schema: Schema, integer_x: bool) -> Block:
        """The columns that this factor would draw, where no data names them."""
        if self.is_program:
            binding = self.binding or Binding()
            return self._program(schema, integer_x, binding, self.known).layout.block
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

        program = self._program(data.schema, integer_x, binding_to(data), None)
        if not program.layout.parameters:
            return replace(self, known=None)
        return replace(self, known=fit_program(program, *arguments(data, self.role), options, rng))

    def confounding_terms(self, schema: Schema) -> list[Term] | None:
        """Those that X's fit found, if its search was the one that a model of V would make."""
        if self.role != "x" or self.is_program or not isinstance(self.known, Posterior):
            return None
        (family,) = self._families(schema.x)
        if family != Linear(terms="auto"):
            return None
        return list(from_table(self.known.point.get("terms", np.empty((0, 5)))))

    def bind(self, schema: Schema, integer_x: bool) -> Factor:
        known = self.known
        if self.is_program:
            from cspcr_ppl.models.programs.factor import ProgramFactor

            program = self._program(schema, integer_x, self.binding or Binding(), known)
            shapes = program.layout.parameter_shapes
            if shapes and known is None:
                raise self._unfitted(str(list(shapes)))
            posterior = known.posterior(shapes, self.role) if isinstance(known, Supplied) else known
            factor = ProgramFactor(program, posterior)
            factor.check_fit_is_current()
            return factor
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


def binding_to(data: Data) -> Binding:
    return Binding(lambda: (data.z, data.x))


def arguments(data: Data, role: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A factor's value and its parents z and x."""
    return (
        data.codes[role],
        data.z[:, :0] if role == "z" else data.z,
        data.x if role == "v" else None,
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
