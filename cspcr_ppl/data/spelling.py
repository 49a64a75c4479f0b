"""Comparing names and categories as people type them."""

import re
import unicodedata
from collections.abc import Sequence

_INVISIBLE = re.compile("[\0\u00ad\u200b\u2060\ufeff]")


def tidy(value: object) -> str:
    """The text without stray spaces or invisible characters, and with composed accents."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", str(value))).split())


def fold(value: object) -> str:
    """A key that is the same for spellings that differ only in case, spacing or width."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Sequence[object], limit: int = 12) -> str:
    shown = ", ".join(map(quoted, values[:limit]))
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"
