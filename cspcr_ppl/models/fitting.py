"""Fit all the factors of a model, to one population or to both at once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned, from_codes, stacked
from cspcr_ppl.data.schema import Block
from cspcr_ppl.models.binding import binding_to
from cspcr_ppl.models.declared import Declared, warn_if_rounded
from cspcr_ppl.models.parts import ModelParts
from cspcr_ppl.models.population import categories_in
from cspcr_ppl.models.posterior import FitOptions
from cspcr_ppl.models.supplied import Origin, Supplied
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream

_KEPT_ROWS = 5000  # of the fitting data, for the model-fit diagnostics
_METHODS = ("laplace", "nuts", "svi")
# NumPyro's options for NUTS, each with its type and the open interval of its values.
_NUTS: dict[str, tuple[type, float, float]] = {
    "target_accept_prob": (float, 0, 1),
    "max_tree_depth": (int, 0, 21),
    "dense_mass": (bool, -1, 2),
    "step_size": (float, 0, np.inf),
    "num_warmup": (int, 0, limits.MAX_DRAWS),
}


def fit_options(method: str, chains: int, draws: int, nuts: Mapping[str, Any]) -> FitOptions:
    if method not in _METHODS:
        raise InputError(f"method must be one of {_METHODS}, got {method!r}.")
    for name, value in nuts.items():
        if name not in _NUTS:
            raise TypeError(f"fit has no option {name!r}. Those of NUTS are {list(_NUTS)}.")
        if method != "nuts":
            raise InputError(f"{name} is an option of NUTS, so it needs method='nuts'.")
        kind, low, high = _NUTS[name]
        is_number = isinstance(value, int | float | np.number | np.bool_)
        if not (is_number and low < value < high and kind(value) == value):
            wanted = {bool: "True or False", int: "a whole number", float: "a number"}[kind]
            between = "" if kind is bool else f" above {low:g} and below {high:g}"
            raise InputError(f"{name} must be {wanted}{between}, got {value!r}.")
    chains, draws = limits.check_count("chains", chains, 1), limits.check_count("draws", draws, 20)
    settings = tuple((name, _NUTS[name][0](nuts[name])) for name in sorted(nuts))
    return FitOptions(method, chains, draws, settings)


def check_rows(data: Data) -> None:
    if len(data) < limits.MIN_FIT_ROWS:
        raise InputError(f"Too few rows to fit: {len(data)}, of at least {limits.MIN_FIT_ROWS}.")
    for name, spread in zip(data.schema.x.names, np.ptp(data.codes["x"], axis=0), strict=True):
        if spread == 0:
            raise InputError(f"X (column {name!r}) is constant; it must vary.")


def fit_parts(
    parts: ModelParts, tables: list[Data], options: FitOptions, seed: int
) -> list[ModelParts]:
    """The fitted parts for each table: one population's, or the source's and the target's."""
    schema = tables[0].schema
    if parts.origin and any(getattr(p.known, "origin", None) for p in parts.declared.values()):
        schema = parts.origin.schema
    tables = [aligned(rows, schema) for rows in tables]
    if "v" not in parts.declared and len(tables) > 1:  # Each may then have any columns of V.
        schema = replace(schema, v=Block())
        tables = [
            from_codes(schema, {k: t.codes[k] for k in "zx"}, None, t.sampling) for t in tables
        ]
    if parts.has_programs:
        for rows in tables:
            warn_if_rounded(rows)
    shared: dict[str, Declared] = {}
    return [_fit_side(parts, tables, side, shared, options, seed) for side in range(len(tables))]


def _fit_side(
    parts: ModelParts,
    tables: list[Data],
    side: int,
    shared: dict[str, Declared],
    options: FitOptions,
    seed: int,
) -> ModelParts:
    """`shared` keeps each function's fit by its roles, for its other factors and the other side."""
    data, declared, integer_x = tables[side], {}, False
    binding = binding_to(data)
    # X comes first where a function of Z and V needs to know whether X is an integer.
    order = "xzv" if "v" in getattr(parts.declared.get("z"), "roles", "") else "zxv"
    for role in filter(parts.declared.__contains__, order):
        part, place = parts.declared[role], list(parts.declared).index(role)
        rng = stream(seed, Stream.MODEL_FIT, place + 3 * side)
        if not part.is_program or isinstance(part.known, Supplied):
            declared[role] = part.fit(data, integer_x, options, rng)
        else:
            roles, population = part.roles or role, side if len(tables) > 1 else None
            if roles not in shared:
                rows, labels = _labelled(tables)
                last = replace(part, role=roles[-1], population=population)
                within = last.within(binding if labels is None else binding_to(rows, labels))
                shared[roles] = within.fit(rows, integer_x, options, rng)
            declared[role] = replace(part, known=shared[roles].known, population=population)
        factor = declared[role].within(binding).bind(data.schema, integer_x)
        integer_x = factor.is_integer if role == "x" else integer_x
        options = replace(options, confounding=declared[role].confounding_terms(data.schema))
    schema = data.schema if "v" in declared else replace(data.schema, v=Block())
    kept = data[spread_rows(len(data), _KEPT_ROWS)]
    in_order = {role: declared[role] for role in parts.declared}
    return ModelParts(in_order, Origin(schema, categories_in(data)), kept, len(kept) == len(data))


def _labelled(tables: list[Data]) -> tuple[Data, np.ndarray | None]:
    """All the rows, and the number of each one's table if there are several."""
    if len(tables) == 1:
        return tables[0], None
    labels = np.repeat(np.arange(len(tables), dtype=float), [len(rows) for rows in tables])
    return stacked(*tables), labels
