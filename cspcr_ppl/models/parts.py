"""A model's declared factors, and how they are bound to columns with or without data."""

from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.models.declared import Binding, Declared, arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.recoding import Recoded
from cspcr_ppl.models.supplied import Origin
from cspcr_ppl.runtime.seeds import stream

_TRIAL_DRAWS = 4096  # of Z, for a function that must see its parents when there is no data


@dataclass(frozen=True)
class ModelParts:
    """What the rest of the library may know of a model. See `parts_of` and `model_from`."""

    declared: dict[str, Declared]
    origin: Origin | None = None  # the columns of the fit
    rows: Data | None = None  # some of the rows of the fit

    @property
    def has_programs(self) -> bool:
        return any(part.is_program for part in self.declared.values())

    def with_factor(self, part: Declared) -> "ModelParts":
        return replace(self, declared=self.declared | {part.role: part})

    def describe(self) -> dict[str, str]:
        return {role: part.describe() for role, part in self.declared.items()}


def bind_without_data(
    parts: ModelParts, z: Block | None, roles: str, z_codes: np.ndarray | None = None
) -> Population:
    """Bind `roles` to the columns of the fit, or else to `z` and those that the factors draw."""
    schema = parts.origin.schema if parts.origin else Schema(z=z or Block())
    factors: dict[str, Factor] = {}

    def parents() -> tuple[np.ndarray, np.ndarray] | None:
        """The rows of the fit, or else the given or drawn Z, with X drawn once it can be."""
        if parts.rows is not None:
            return parts.rows.z, parts.rows.x
        if z_codes is None and "z" not in factors:
            return None
        known, rng = Population(schema, factors), stream(0)
        design = schema.z.design(known.draw_z(_TRIAL_DRAWS, rng) if z_codes is None else z_codes)
        if "x" not in factors:
            return design, np.ones(len(design))
        return design, factors["x"].given(design).draw(rng, 1)[0, :, 0]

    binding = Binding(parents)
    for role, declared in parts.declared.items():
        if role not in roles:
            continue
        part, integer_x = declared.within(binding), "x" in factors and factors["x"].is_integer
        if not len(schema[role]):
            schema = replace(schema, **{role: part.default_block(schema, integer_x)})
        factors[role] = part.bind(schema, integer_x)
    return Population(schema if "v" in factors else replace(schema, v=Block()), factors)


def bind_to_data(parts: ModelParts, data: Data, roles: str, binding: Binding) -> Population:
    """Bind `roles` to the columns of `data`, recoding a model that was fitted with other codes."""
    common = data.schema
    own = parts.origin.schema if parts.origin else common
    own = own if "v" in parts.declared else replace(own, v=common.v)
    if own != common:
        for role in "zxv":
            own[role].check_same_columns(common[role], role)
        binding = Binding()  # The rows at hand are in other codes than this model's.
    factors: dict[str, Factor] = {}
    for role, part in parts.declared.items():
        if role in roles:
            integer_x = "x" in factors and factors["x"].is_integer
            factors[role] = part.within(binding).bind(own, integer_x)
    if own == common:
        audit_factors(factors, data)
    else:
        factors = {role: Recoded(factor, own, common) for role, factor in factors.items()}
    return Population(common, factors, parts.origin.seen if parts.origin else {}, parts.rows)


def audit_factors(factors: dict[str, Factor], data: Data) -> None:
    for role, factor in factors.items():
        factor.audit(*arguments(data, role))
