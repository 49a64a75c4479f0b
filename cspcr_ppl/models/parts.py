"""A model's declared factors, and how they are bound to columns with or without data."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.models.binding import Binding, binding_to
from cspcr_ppl.models.declared import Declared, arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.guards import UnmatchedError, renumbered
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.recoding import Recoded
from cspcr_ppl.models.supplied import Origin, Supplied
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.runtime.seeds import stream

_TRIAL_DRAWS = 4096  # of Z, for a function that must see its parents when there is no data


@dataclass(frozen=True)
class ModelParts:
    """What the rest of the library may know of a model. See `parts_of` and `model_from`."""

    declared: dict[str, Declared]
    origin: Origin | None = None  # the columns of the fit
    rows: Data | None = None  # some of the rows of the fit
    has_all_rows: bool = False
    settled: bool = True  # False while one function is declared for roles that it may not draw

    @property
    def has_programs(self) -> bool:
        return any(part.is_program for part in self.declared.values())

    @property
    def together(self) -> bool:
        """Whether a posterior is shared with the other population."""
        return any(part.population is not None for part in self.declared.values())

    def with_factor(self, part: Declared) -> "ModelParts":
        return replace(self, declared=self.declared | {part.role: part})

    def describe(self) -> dict[str, str]:
        return {role: part.describe() for role, part in self.declared.items()}


def declare(specs: dict[str, object]) -> dict[str, Declared]:
    """The factors by role. A function that is given for several roles knows them all."""
    declared = {role: Declared(role, spec) for role, spec in specs.items()}
    return {
        role: replace(part, roles="".join(k for k in specs if specs[k] is part.spec))
        if part.is_program
        else part
        for role, part in declared.items()
    }


def with_drawn_roles(parts: ModelParts, schema: Schema, binding: Binding) -> ModelParts:
    """Keep only the roles that a model's one function has sites for, among these columns."""
    z, x = (parts.declared[role].within(binding) for role in "zx")
    if not len(schema.x):
        if not len(schema.z):
            with suppress(ModelError):  # The function then needs Z, and does not draw it.
                block = z.default_block(schema, False)
                z.declaration().program(replace(schema, z=block), False)
                schema = replace(schema, z=block)
        schema = replace(schema, x=x.default_block(schema, False))
    roles = x.declaration().program(schema, False, x.known).layout.drawn
    declared = {role: replace(parts.declared[role], roles=roles) for role in roles}
    return replace(parts, declared=declared, settled=True)


def bind_without_data(
    parts: ModelParts, z: Block | None, roles: str, z_codes: np.ndarray | None = None
) -> Population:
    """Bind `roles` to the columns of the fit, or else to `z` and those that the factors draw."""
    schema = parts.origin.schema if parts.origin else Schema(z=z or Block())
    factors: dict[str, Factor] = {}

    def rows() -> Data | None:
        """Those of the fit, or else the given or drawn Z, with X drawn once it can be."""
        if parts.rows is not None:
            return parts.rows
        if z_codes is None and "z" not in factors:
            return None
        known, rng = Population(schema, factors), stream(0)
        codes = known.draw_z(_TRIAL_DRAWS, rng) if z_codes is None else z_codes
        x = np.empty((len(codes), 0))
        if "x" in factors:
            x = factors["x"].given(schema.z.design(codes)).draw(rng, 1)[0]
        return from_codes(schema, {"z": codes, "x": x})

    binding = Binding(rows)
    for role, declared in parts.declared.items():
        if role not in roles:
            continue
        part, integer_x = declared.within(binding), "x" in factors and factors["x"].is_integer
        try:
            if not len(schema[role]):
                schema = replace(schema, **{role: part.default_block(schema, integer_x)})
            factors[role] = part.bind(schema, integer_x)
        except UnmatchedError as error:
            raise UnmatchedError(
                f"{error} With no data, its columns were guessed. `fit(data)` tells it which they "
                "are, and keeps any posterior that you gave."
            ) from None
    return Population(schema if "v" in factors else replace(schema, v=Block()), factors)


def bind_to_data(parts: ModelParts, data: Data, roles: str, binding: Binding) -> Population:
    """Bind `roles` to the columns of `data`, recoding a model that was fitted with other codes."""
    common = data.schema
    audited: slice | np.ndarray = slice(None)
    own = parts.origin.schema if parts.origin else common
    own = own if "v" in parts.declared else replace(own, v=common.v)
    if own != common:
        for role in "zxv":
            own[role].check_same_columns(common[role], role)
        codes = {k: common[k].translate(data.codes[k], own[k]) for k in "zxv"}
        # A category that the model lacks reads as its first, as it does in `Recoded`.
        data = from_codes(own, {k: np.nan_to_num(values) for k, values in codes.items()})
        binding = binding_to(data)
        # Such a row is not as it was recorded, so it must not fail the audit.
        audited = np.flatnonzero(~np.any([np.isnan(v).any(axis=1) for v in codes.values()], axis=0))
    if parts.rows is not None and any(
        isinstance(p.known, Supplied) for p in parts.declared.values()
    ):
        binding = binding_to(parts.rows)  # A posterior's point must not depend on the tested rows.
    factors: dict[str, Factor] = {}
    for role, part in parts.declared.items():
        if role in roles:
            integer_x = "x" in factors and factors["x"].is_integer
            factors[role] = part.within(binding).bind(own, integer_x)
    if rows := data[audited]:
        with renumbered(audited):
            audit_factors(factors, rows)
    if own != common:
        factors = {role: Recoded(factor, own, common) for role, factor in factors.items()}
    seen = parts.origin.seen if parts.origin else {}
    together = "v" in parts.declared and parts.declared["v"].population is not None
    return Population(common, factors, seen, parts.rows, together)


def audit_factors(factors: dict[str, Factor], data: Data) -> None:
    for role, factor in factors.items():
        factor.audit(*arguments(data, role))
