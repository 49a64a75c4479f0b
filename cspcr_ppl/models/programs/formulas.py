"""Digests of the formulas in a trace: equal for results that are computed in the same way."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from cspcr_ppl.models.programs.jax_internals import (
    CALLS_WITH_DERIVATIVE,
    ClosedJaxpr,
    Jaxpr,
    Literal,
    is_described_by_text,
)
from cspcr_ppl.models.programs.tracing import Trace

SYMBOL = "cspcr_site_value"  # the operation that stands for a site's value
_COMPARISONS = ("eq", "isclose")


@dataclass(frozen=True)
class Sources:
    """What a result reads: symbols by their numbers, and the trace's inputs as −1, −2, …"""

    members: frozenset[int] = frozenset()


@dataclass
class Formulas:
    """`digests` has a digest in the place of each result. It covers only what that result reads.

    `reads` has its `Sources` there. `numbers` are those that the inputs are tested to equal.
    A trace is `opaque` if it calls back into Python, whose behaviour no digest can cover.
    """

    digests: Any = None
    reads: Any = None
    numbers: set[float] = field(default_factory=set)
    operations: set[str] = field(default_factory=set)
    opaque: bool = False


def read_formulas(traced: Trace) -> Formulas:
    formulas = Formulas()
    digests = _results(traced.jaxpr, traced.constants, formulas)
    formulas.digests = jax.tree.unflatten(traced.result_tree, digests)
    formulas.reads = jax.tree.unflatten(traced.result_tree, _sources(traced, formulas))
    return formulas


def _sources(traced: Trace, formulas: Formulas) -> list[Sources]:
    """Each result of an operation is taken to read all that the operation does."""
    jaxpr, nothing = traced.jaxpr, frozenset[int]()
    inputs = [*jaxpr.constvars, *jaxpr.invars][len(traced.constants) :]
    known = {var: frozenset([-1 - position]) for position, var in enumerate(inputs)}

    def read(atom: Any) -> frozenset[int]:
        return nothing if isinstance(atom, Literal) else known.get(atom, nothing)

    for equation in jaxpr.eqns:
        members = nothing.union(*map(read, equation.invars), _symbols(equation))
        known.update(dict.fromkeys(equation.outvars, members))
        if members and equation.params.get("name", equation.primitive.name) in _COMPARISONS:
            literals = (atom.val for atom in equation.invars if isinstance(atom, Literal))
            formulas.numbers.update(map(float, literals))
    return [Sources(read(var)) for var in jaxpr.outvars]


def _symbols(equation: Any) -> set[int]:
    if equation.primitive.name == SYMBOL:
        return {equation.params["number"]}
    if equation.primitive.name != "scan":
        return set()
    return set().union(*map(_symbols, equation.params["jaxpr"].eqns))


def hashed(*parts: Any) -> str:
    """A digest of values whose `repr` says everything about them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _results(jaxpr: Any, constants: list[Any], formulas: Formulas) -> list[str]:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(inputs, map(array_digest, constants), strict=False))
    for position, var in enumerate(inputs[len(constants) :]):
        known[var] = hashed("input", position, _type(var))

    def read(atom: Any) -> str:
        return array_digest(atom.val) + _type(atom) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, options = equation.primitive.name, equation.params
        if name in CALLS_WITH_DERIVATIVE:
            options = {"call_jaxpr": options["call_jaxpr"]}
        formulas.operations.add(name)
        if equation.outvars:
            settings = [(key, _option(value, formulas)) for key, value in options.items()]
            step = hashed(name, settings, list(map(read, equation.invars)))
            known.update((var, f"{step}.{k}") for k, var in enumerate(equation.outvars))
    return list(map(read, jaxpr.outvars))


def _type(atom: Any) -> str:
    return f"{atom.aval.shape}{_text(atom.aval.dtype)}"


@lru_cache(maxsize=256, typed=True)
def _text(setting: Hashable) -> str:
    """Of one of the few immutable objects that recur in every trace, and are slow to print."""
    return str(setting)


def array_digest(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.shape}{array.dtype.str}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _option(value: Any, formulas: Formulas) -> Any:
    if value is None or type(value) in (bool, int, str):
        return repr(value)
    if isinstance(value, ClosedJaxpr):
        return _results(value.jaxpr, value.consts, formulas)
    if isinstance(value, Jaxpr):
        return _results(value, [], formulas)
    if isinstance(value, np.dtype) or is_described_by_text(value):
        return _text(value)
    if isinstance(value, tuple | list):
        return [_option(item, formulas) for item in value]
    if isinstance(value, np.ndarray | jax.Array):
        return array_digest(value)
    if callable(value) and not isinstance(value, type):
        formulas.opaque = True
        return None
    return repr(value)
