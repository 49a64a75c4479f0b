"""A declared NumPyro function: its program for some columns, its fit, and its factor."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.models.binding import Binding, kept_while_steady, unfitted
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.guards import in_float32
from cspcr_ppl.models.posterior import FitOptions, Posterior, PosteriorError
from cspcr_ppl.models.programs.arguments import (
    POPULATION,
    Signature,
    Table,
    named_arguments,
    read_arguments,
)
from cspcr_ppl.models.programs.factor import ProgramFactor, fit_record
from cspcr_ppl.models.programs.fitting import fit_programs
from cspcr_ppl.models.programs.function import ModelFunction
from cspcr_ppl.models.programs.matching import block_from_sites
from cspcr_ppl.models.programs.program import Program, examined, program_for
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.errors import ModelError


@dataclass(frozen=True)
class Declaration:
    """`fn` as the factor of `role`, among the `roles` that it is declared for."""

    fn: Callable[..., Any]
    role: str
    roles: str
    population: int | None
    binding: Binding

    def _functions(self, schema: Schema, integer_x: bool) -> Iterator[ModelFunction]:
        """A later role without columns is shown as None, or failing that as one column."""
        arguments = read_arguments(self.fn, self.role, schema, self.population is not None)
        sources = {argument.source for argument in arguments}
        later = "zxv".partition(self.role)[2]
        seen = [role for role in later if role in sources or role in self.roles]
        schema = replace(schema, **{role: Block() for role in later if role not in seen})
        unknown = {
            k: Block.unnamed(k, 1, True) for k in seen if k in sources and not len(schema[k])
        }
        integer_x = integer_x and self.role == "v"
        for shown in [replace(schema, **unknown), schema] if unknown else [schema]:
            settings = integer_x, POPULATION in sources, not in_float32()
            signature = Signature(self.role, self.roles, shown, *settings)
            yield ModelFunction(self.fn, signature, arguments, integers="x" if integer_x else "")

    def _rows(self, known: object = None) -> Callable[[], Table | None]:
        """A function that counts groups must count those of its fit, whatever rows are at hand."""
        record = fit_record(known, self.role)

        def rows() -> Table | None:
            if record and record.trial:
                return record.trial
            data = self.binding.rows()
            return None if data is None else table_of(data, self.role, self.binding.populations)

        return rows

    def program(self, schema: Schema, integer_x: bool, known: object = None) -> Program:
        record = fit_record(known, self.role)
        call = self.role, self.roles, self.population is None, integer_x and self.role == "v"
        key = id(self.fn), id(record.trial if record else None), call, schema, in_float32()
        lasting = kept_while_steady("programs")
        program: Program | None = lasting.get(key) or self.binding.programs.get(key)
        if program is None:
            program = self.binding.programs[key] = self._new_program(schema, integer_x, known)
            if not program.eager:  # An uncompiled one holds the rows at hand.
                lasting[key] = program
        return program

    def _new_program(self, schema: Schema, integer_x: bool, known: object) -> Program:
        *first, last = self._functions(schema, integer_x)
        for function in first:
            with suppress(ModelError):
                return program_for(function, self._rows(known))
        return program_for(last, self._rows(known))

    def default_block(self, schema: Schema, integer_x: bool) -> Block:
        """The columns that the function draws when it is shown none, or else one column."""
        one = Block.unnamed(self.role, 1, flat=True)
        *_, function = self._functions(schema, integer_x)
        takes_own = any(argument.source == self.role for argument in function.arguments)
        try:
            behaviour = examined(function, self._rows())[1]
        except ModelError:
            if not takes_own:
                raise
            return one
        sites, guesses = behaviour.sites, []
        if self.role not in sites and len(self.roles) == 1:
            # An argument that is named like a site is a column.
            names = [p.name for p in named_arguments(self.fn) if p.default is None]
            drawn = [k for k in names if k != self.role and k in {*sites, *behaviour.parameters}]
            guesses = [Block(tuple(map(Column, drawn)))] if drawn else []
        if self.role not in sites and takes_own:
            widths = [site.width for site in sites.values()][-1:]
            guesses += [one, *(Block.unnamed(self.role, width) for width in widths)]
        for block in guesses:
            with suppress(ModelError):
                return self.program(replace(schema, **{self.role: block}), integer_x).layout.block
        if len(self.roles) > 1 and self.role not in sites:
            return one
        return block_from_sites(self.role, sites) or one

    def fit(
        self, data: Data, integer_x: bool, options: FitOptions, rng: np.random.Generator
    ) -> Posterior | None:
        """The likelihood is that of every role that the function draws, as it is in NumPyro."""
        if "x" in self.roles:
            layout = replace(self, role="x").program(data.schema, False).layout
            integer_x = bool(layout.support.discrete.all())
        layout = self.program(data.schema, integer_x).layout
        if not layout.parameters:
            return None
        roles = [role for role in layout.drawn if len(data.schema[role])]
        programs = [replace(self, role=role).program(data.schema, integer_x) for role in roles]
        populations = self.binding.populations
        tables = [table_of(data, role, populations) for role in roles]
        return fit_programs(programs, tables, options, rng)

    def factor(self, schema: Schema, integer_x: bool, known: Any) -> Factor:
        program = self.program(schema, integer_x, known)
        shapes = program.layout.parameter_shapes
        if shapes and known is None:
            raise unfitted(self.role, str(list(shapes)))
        exact = known is None
        if isinstance(known, Supplied):
            for name in known.values.keys() & set(program.behaviour.held):
                raise PosteriorError(
                    f"Site {name!r} in the model of {self.role!r} is a `numpyro.param`, which "
                    "stays at its initial value. Set it with `numpyro.handlers.substitute`."
                )
            known = known.posterior(shapes, self.role)
            exact = not known.uncertain
        factor = ProgramFactor(program, known, self.population)
        if exact:  # Both populations and a study's truth then share it, and the law it last gave.
            key, lasting = (
                (factor.key, known),
                {} if program.eager else kept_while_steady("factors"),
            )
            shared: Factor = self.binding.factors.setdefault(key, lasting.setdefault(key, factor))
            return shared
        factor.check_fit_is_current()
        if known.draws is not None:
            factor.centre(*self._parents(program, known))
        return factor

    def _parents(self, program: Program, known: Posterior) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows of the fit, or else those at hand."""
        signature, record = program.function.signature, fit_record(known, self.role)
        table = signature.table(*record.rows) if record else self._rows()()
        table = signature.stand_ins(len(table["z"]) if table else 1) | {
            k: v for k, v in (table or {}).items() if v.shape[1] == signature.width(k)
        }
        z = table["z"][:, : 0 if self.role == "z" else None]
        return z, table["x"] if self.role == "v" else None


def table_of(data: Data, role: str, populations: np.ndarray | None) -> Table:
    """The rows as the factor of `role` sees them."""
    table = {
        "z": data.codes["z"] if role == "z" else data.z,
        "x": data.codes["x"],
        "v": data.codes["v"],
    }
    return table if populations is None else table | {POPULATION: populations[:, None]}
