"""Comparing names and categories as people type them."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Sequence

import pandas as pd

from cspcr_ppl.runtime.errors import InputError

_INVISIBLE = re.compile("[\0\u00ad\u200b\u2060\ufeff]")


def tidy(value: object) -> str:
    """The text without stray spaces or invisible characters, and with composed accents."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", str(value))).split())


def fold(value: object) -> str:
    """A key that is the same for spellings that differ only in case, spacing or width."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def level_name(value: object) -> str:
    """One spelling for a category that one table holds as 1 and another as 1.0."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def quoted(value: object) -> str:
    """The value in quotes for a message, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Sequence[object], limit: int = 12) -> str:
    """The first `limit` values in quotes, and how many more there are."""
    shown = ", ".join(map(quoted, values[:limit]))
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def row_name(index: pd.Index, position: int) -> str:
    """A row as a message names it: "line 12", "row 12" or "line 12 of the source table"."""
    label, unit = index[position], index.names[-1]
    if not isinstance(index, pd.MultiIndex):
        return f"{unit or 'row'} {label}"
    if len(label) == 2 and isinstance(label[0], str):
        return f"{unit or 'row'} {label[1]} of the {label[0]} table"
    return f"row ({', '.join(map(str, label))})"


def find_optional(frame: pd.DataFrame, name: Hashable, *, table: str = "the table") -> Hashable:
    """As `find_column`, but None if there is no such column."""
    if fold(name) not in map(fold, frame.columns):
        return None
    return find_column(frame, name, table=table)


def find_column(frame: pd.DataFrame, name: Hashable, *, table: str = "the table") -> Hashable:
    """The label that `name` means: an exact match, else one that differs in case or spaces."""
    if isinstance(name, str) and frame.columns.is_unique and name in frame.columns:
        return name
    labels = list(frame.columns)
    key = fold(name)
    matches = [label for label in labels if label == name]
    matches = matches or [label for label in labels if fold(label) == key]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{quoted(name)} matches {len(matches)} columns of {table}: {listing(matches)}. "
            "Give them different names."
        )
    keys = {fold(label): label for label in labels}
    nearest = difflib.get_close_matches(key, keys, n=1, cutoff=0.7)
    hint = f" Did you mean {quoted(keys[nearest[0]])}?" if nearest else ""
    # A skipped line or a guessed sheet or encoding is often why a name is not found.
    notes = "" if nearest else "".join(f" {note}" for note in frame.attrs.get("notes", ()))
    raise InputError(
        f"There is no column {quoted(name)} in {table}.{hint} "
        f"Its columns are {listing(labels)}.{notes}"
    )
