"""What a user's function is given: the rows by role, single columns, and the population."""

import dis
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
from numpyro.primitives import Messenger

from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.models.guards import as_model_error
from cspcr_ppl.runtime.errors import ModelError

POPULATION = "population"
# Some rows as matrices: for each role, and for the population. Z has indicators as a parent.
Table = dict[str, Any]
# The same rows as kernels take them: z (n, p), x (n, k) and the factor's own values (n, columns).
# A function that takes the population finds it in one more column of z.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Signature:
    """All that a compiled program depends on, besides its function and the number of rows.

    The function is declared for `roles`, and the program is the factor of `role`. `schema` has no
    columns for a role that the function cannot see.
    """

    role: str
    roles: str
    schema: Schema
    integer_x: bool
    by_population: bool
    x64: bool

    @property
    def parents(self) -> str:
        return "zxv"[: "zxv".index(self.role)]

    def width(self, source: str) -> int:
        """The columns of a table's entry."""
        if source == POPULATION:
            return int(self.by_population)
        block = self.schema[source]
        return len(block.design_names) if source == "z" != self.role else len(block)

    def rows(self, table: Table) -> Rows:
        n = len(table[self.role])
        z, x = (table[role] if role in self.parents else np.empty((n, 0)) for role in "zx")
        return np.c_[z, table[POPULATION]] if self.by_population else z, x, table[self.role]

    def table(self, z: Any, x: Any, data: Any) -> Table:
        """The inverse of `rows`. It lacks the roles that come after this factor's."""
        table = {"z": z[:, :-1], POPULATION: z[:, -1:]} if self.by_population else {"z": z}
        return {k: v for k, v in (table | {"x": x}).items() if k in (*self.parents, POPULATION)} | {
            self.role: data
        }

    def stand_ins(self, n: int) -> Table:
        """Rows for a function that needs values where there are none."""
        table = {source: np.ones((n, self.width(source))) for source in ("z", "x", "v", POPULATION)}
        table["v"] += np.arange(self.width("v"))
        table[POPULATION][::2] = 0
        return table


@dataclass(frozen=True)
class Argument:
    """`source` is "n", a role or the population. A `column` is one of that role's."""

    name: str
    source: str
    column: int | None = None

    def value(self, table: Table, signature: Signature, vector_z: bool, integers: str) -> Any:
        if self.source == "n":
            return len(table[signature.role])
        values = table[self.source]
        if self.source == POPULATION:
            return values[:, 0].astype(int)
        block, whole = signature.schema[self.source], self.source in integers
        if self.column is not None:
            values = _column(block, values, self.column)
            whole = whole or block.columns[self.column].levels is not None
        elif self.source == "z" and (len(block) or signature.role != "z"):
            values = values[:, 0] if vector_z else values
        elif len(block) < 2:
            values = values[:, 0] if len(block) else None
        return values.astype(int) if whole and values is not None else values


def _column(block: Block, values: Any, k: int) -> Any:
    """A column's numbers or codes, from a block's codes or from its indicators."""
    if values.shape[1] == len(block):
        return values[:, k]
    start = sum(len(column.design_names) for column in block.columns[:k])
    count = len(block.columns[k].design_names)
    return values[:, start : start + count] @ np.arange(1.0, count + 1)


def _without_handlers(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A handler that is used as a decorator hides the function's arguments."""
    return _without_handlers(fn.fn) if isinstance(fn, Messenger) and fn.fn else fn


def named_arguments(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    """A model's arguments, other than `*args` and `**kwargs`."""
    parameters = inspect.signature(_without_handlers(fn)).parameters.values()
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def read_arguments(
    fn: Callable[..., Any], role: str, schema: Schema, has_population: bool
) -> list[Argument]:
    """Those to pass. Only a parent replaces a default other than None, which is a setting."""
    with as_model_error(f"The model of {role!r}"):
        named = named_arguments(fn)
    parents, arguments = ("n", *"zxv"[: "zxv".index(role)]), []
    for parameter in named:
        name, required = parameter.name, parameter.default is parameter.empty
        free = required or parameter.default is None
        owner = next((k for k in "zxv" if name in schema[k].names and schema[k].named), None)
        if (
            name in parents
            or (name == POPULATION and has_population)
            or (free and name in ("z", "x", "v"))
        ):
            arguments.append(Argument(name, name))
        elif free and owner:
            arguments.append(Argument(name, owner, schema[owner].names.index(name)))
        elif required and name == POPULATION:
            raise ModelError(
                f"The model of {role!r} takes `population`, so fit it with `fit_together`, or "
                "give its parameters with `with_posterior(..., population=0)` or 1."
            )
        elif required:
            arguments = []
            break
    if not arguments:
        raise ModelError(
            f"The model of {role!r} must take its parents by name, from {parents}, got "
            f"arguments {[p.name for p in named]}. It may also take {role!r}, and single columns "
            "by their names. Give any others a default."
        )
    _refuse_text(fn, role, schema, arguments)
    return arguments


def _refuse_text(
    fn: Callable[..., Any], role: str, schema: Schema, arguments: list[Argument]
) -> None:
    """A column of codes is unequal to any word, and neither JAX nor NumPy says so."""
    fn = _without_handlers(fn)
    code = getattr(fn.func if isinstance(fn, partial) else fn, "__code__", None)
    texts = _compared_texts(code) if code else {}
    for argument in (a for a in arguments if a.name in texts and a.source in "zxv"):
        name, text, columns = argument.name, texts[argument.name], schema[argument.source].columns
        columns = columns if argument.column is None else (columns[argument.column],)
        levels = (columns[0].levels or ()) if len(columns) == 1 else ()
        advice = f"`{name} == {levels.index(text)}`" if text in levels else "a comparison of codes"
        raise ModelError(
            f"The model of {role!r} compares {name!r} with the text {text!r}, which it never "
            f"equals: categories reach a model as codes 0, 1, … in their order. Write {advice}."
        )


@lru_cache(maxsize=256)
def _compared_texts(code: CodeType) -> dict[str, str]:
    """For each variable that the function never sets, a text that it is compared with."""
    steps, texts, assigned = list(dis.get_instructions(code)), {}, set()
    for step in (step for step in steps if step.opname.startswith("STORE_")):
        assigned.update(np.atleast_1d(step.argval).tolist())
    for first, second, last in zip(steps, steps[1:], steps[2:], strict=False):
        for variable, text in ((first, second), (second, first)):
            is_text = text.opname == "LOAD_CONST" and isinstance(text.argval, str)
            is_variable = variable.opname.startswith(("LOAD_FAST", "LOAD_DEREF"))
            if last.opname == "COMPARE_OP" and is_text and is_variable:
                # Newer Pythons load two variables in one step.
                texts[str(np.atleast_1d(variable.argval)[-1])] = text.argval
    return {name: text for name, text in texts.items() if name not in assigned}
