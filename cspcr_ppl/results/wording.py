"""The numbers, names and tables that every section of a report writes in the same way."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cspcr_ppl.diagnostics.verdict import Check, CheckKind
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.results.notes import Note, NoteKind
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.runtime.spelling import quoted
from cspcr_ppl.stats.effects import Effect

# These move a terminal's cursor, change its colours or reverse its text. A lone surrogate is not
# a character at all, and cannot be written.
_CONTROLS = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


@dataclass(frozen=True)
class Table:
    """A row of one cell heads a group of rows. A cell's second line is an aside."""

    header: list[str]
    rows: list[list[str]]
    caption: str = ""


def printable(text: str) -> str:
    """One line of text, with each control character written as Python would write it.

    Column names and categories come from files, so all that is shown passes through here.
    """
    return _CONTROLS.sub(lambda match: repr(match.group())[1:-1], text)


def joined(phrases: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def named(columns: Sequence[str], limit: int) -> str:
    """The columns in quotes. Past `limit`, the rest are counted."""
    if len(columns) <= limit + 1:
        return joined([quoted(column) for column in columns])
    return joined([*map(quoted, columns[:limit]), f"{len(columns) - limit:,} more"])


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def name(result: ResultRecord, role: str) -> str:
    """The one column that has this role, in quotes. Several columns of X are named as one set."""
    columns = result.columns[role]
    return quoted(columns[0]) if len(columns) == 1 else f"X ({named(columns, 2)})"


def outcome(result: ResultRecord) -> str:
    """What the effect is about."""
    if "category" in result.options:
        return f"the chance of {name(result, 'y')} = {quoted(result.options['category'])}"
    if "event" not in result.columns:
        return name(result, "y")
    return f"restricted mean survival ({name(result, 'y')} up to {horizon(result)})"


def tested_outcome(result: ResultRecord) -> str:
    """The same, except that a test of categories is about them all."""
    return name(result, "y") if "category" in result.options else outcome(result)


def horizon(result: ResultRecord) -> str:
    return f"{result.options['horizon']:.6g}"


def assumed(result: ResultRecord) -> str:
    """The option `assume`, which a result records only if it is not the default."""
    return str(result.options.get("assume", "same_outcome"))


def population(result: ResultRecord) -> str:
    """Where the null is tested."""
    if result.method == "pcr":
        return "the source"
    return "the weighted target" if "target" in tables_with(result, "row_weights") else "the target"


def tables_with(result: ResultRecord, role: str) -> dict[str, str]:
    """The populations whose rows have this role, such as "cluster", each with its column."""
    return {side: names[role] for side, names in result.setup.sampling.items() if role in names}


def sampling_column(result: ResultRecord, role: str) -> str:
    """In quotes. Where each table has a name of its own for it, both are given."""
    columns = tables_with(result, role)
    if len(set(columns.values())) < 2:
        return name(result, role)
    return joined([f"{quoted(column)} ({side})" for side, column in columns.items()])


def only_table_with(result: ResultRecord, role: str) -> str | None:
    """The population whose rows have this role, if the other's do not."""
    sides = list(tables_with(result, role))
    return sides[0] if len(sides) == 1 else None


def notes_of(result: ResultRecord, kind: NoteKind) -> list[Note]:
    return [note for note in result.typed_notes if note.kind == kind]


def checks_of(result: ResultRecord, *kinds: CheckKind) -> list[Check]:
    return [check for check in result.diagnostics.checks if check.kind in kinds]


def scoring(result: ResultRecord) -> list[str]:
    """A sentence on Y's units, where Y is made of categories."""
    orders = (" < ".join(note.facts["levels"]) for note in notes_of(result, NoteKind.Y_ORDER))
    return [f"The outcome's categories were scored 0, 1, … in the order {o}." for o in orders]


def letters(result: ResultRecord, roles: str = "xzv") -> str:
    """As in "X, Z and V", for those of the roles that have columns."""
    return joined([role.upper() for role in roles if result.columns[role]])


def model(result: ResultRecord, side: str, roles: str = "zxv") -> str:
    """A family's description names its column, and a user's function needs its role said."""
    by_column = result.setup.by_column.get(side, [])
    return "; ".join(
        text if role in by_column else f"{TITLES[role]}: {text}"
        for role, text in result.models[side].items()
        if role in roles
    )


def percent(share: float) -> str:
    """A share that is not all or nothing never reads as if it were."""
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def coverage(result: ResultRecord) -> str:
    """The share that the effects describe, which is of the target's rows that were kept."""
    whole = (
        "the target's complete rows" if result.rows.get("target rows left out") else "the target"
    )
    return f"{percent(result.effects[0].covered)} of {whole}"


def p_text(value: float, alpha: float = 0.05) -> str:
    """With enough digits to stay on its own side of `alpha`."""
    if value < 1e-300:
        return "p < 1e-300"
    if value > 0.99:
        return "p > 0.99"
    roundings = (f"{value:#.{digits}g}" for digits in range(2, 18))
    return "p = " + next(text for text in roundings if (float(text) < alpha) == (value < alpha))


def amount(value: float, effect: Effect) -> str:
    """Signed, to the second digit of the effect's standard error, and never rounded to zero."""
    decimals = 1 - math.floor(math.log10(effect.se)) if effect.se > 0 else 3
    if not -6 <= decimals <= 6:
        return f"{value:+.3g}"
    if value and not round(value, max(decimals, 0)):
        return f"{value:+.1g}"
    return f"{value:+,.{max(decimals, 0)}f}"


def interval(effect: Effect) -> str:
    return f"{amount(effect.low, effect)} to {amount(effect.high, effect)}"


def size(effect: Effect) -> str:
    return f"{amount(effect.estimate, effect)} (95% interval {interval(effect)})"


def excludes_zero(effect: Effect) -> bool:
    return effect.low > 0 or effect.high < 0


def clarity(effect: Effect) -> float:
    """How far the interval stands from zero, for its width."""
    return abs(effect.estimate) / max(effect.high - effect.low, 1e-300)


def clearest(effects: Sequence[Effect]) -> Effect:
    return max(effects, key=clarity)
