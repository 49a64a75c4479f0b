"""The columns of a data frame in an .rds or .RData file.

rdata parses the file. Its conversion is not used, because that drops value labels and dates, and
fails on a whole workspace for the sake of one object that is no table.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.runtime.columns import OUT_OF_RANGE_SUFFIX
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.imports import import_extra
from cspcr_ppl.runtime.spelling import fold, level_name, listing
from cspcr_ppl.tables.grid import check_size
from cspcr_ppl.tables.typed import TypedColumn

MAX_TEXT_CELLS = 10_000_000  # The parser spends about 500 bytes on each.

_SIGNATURE = re.compile(
    rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
)
# R stores a data frame's automatic row names as the two integers NA and minus their number.
_ROW_COUNT = re.compile(rb"\0\0\0\x0d\0\0\0\x02\x80\0\0\0([\x80-\xff]...)", re.DOTALL)
# These begin a string in ASCII, UTF-8 and Latin-1, and a missing one.
_STRING_STARTS = (b"\0\4\0\x09\0", b"\0\0\x80\x09\0", b"\0\0\x40\x09\0", b"\0\0\0\x09\xff")
_LATIN1_FLAG, _UTF8_FLAG = 4, 8
_SECONDS = {"Date": 86_400, "POSIXct": 1}
_PANDAS_SECONDS = 9e9  # In nanoseconds, pandas holds no time that is further from 1970.


def is_r_file(content: bytes) -> bool:
    return bool(_SIGNATURE.match(content))


def read_r_file(
    content: bytes, wanted: str | int | None, encoding: str | None, notes: list[str]
) -> list[TypedColumn]:
    parser = import_extra("rdata.parser", "formats", "this R file")
    _check_stated_size(content)
    expanders = dict(parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        expanders[name] = partial(_expand_sequence, expanders[name], [])
    try:
        # The parser warns unless the ending that it is told agrees with the content.
        ending = ".rda" if content.startswith(b"RD") else ".rds"
        parsed = parser.parse_data(content, altrep_constructor_dict=expanders, extension=ending)
        decoder = _Decoder(encoding or parsed.extra.encoding or "utf-8")
        frame = _choose(dict(_data_frames(parsed.object, decoder)), wanted, notes)
        columns = _columns(frame, decoder)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise InputError(
            f"the R file is damaged, or holds an object that cannot be read ({error!r:.80}). "
            "Save the data frame alone, with saveRDS."
        ) from None
    if decoder.guessed:
        notes.append("Guessed the encoding cp1252; if letters look wrong, set --encoding.")
    return columns


def _check_stated_size(content: bytes) -> None:
    """The parser builds every object in the file, so the limits are checked on its bytes first."""
    for count in _ROW_COUNT.findall(content):
        check_size(rows=-int.from_bytes(count, "big", signed=True))
    if sum(map(content.count, _STRING_STARTS)) > MAX_TEXT_CELLS:
        raise InputError(
            f"it is past the limit of {MAX_TEXT_CELLS:,} cells of text in an R file. "
            "Turn its text into factors, or save it as Parquet or CSV."
        )


def _expand_sequence(expand: Any, lengths: list[int], state: Any) -> Any:
    """R stores 1:n in a few bytes, however large n is. `lengths` has those met so far."""
    lengths.append(int(state.value[0]))
    check_size(rows=lengths[-1], cells=sum(lengths))
    return expand(state)


class _Decoder:
    """Decodes R's strings, and remembers whether it had to guess."""

    def __init__(self, encoding: str) -> None:
        try:
            b"a".decode(encoding, "ignore")
        except LookupError:
            encoding = "utf-8"
        self.encoding, self.guessed = encoding, False

    def text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        encoding = "utf-8" if string.info.gp & _UTF8_FLAG else self.encoding
        try:
            return str(string.value, "cp1252" if string.info.gp & _LATIN1_FLAG else encoding)
        except UnicodeDecodeError:
            self.guessed = True
            return str(string.value, "cp1252", "replace")

    def vector(self, vector: Any) -> list[Any]:
        """The elements of a short vector, such as an attribute. An absent one has none."""
        if vector is None:
            return []
        if _kind(vector) == "STR":
            return [self.text(string) for string in vector.value]
        return list(vector.value.tolist())


def _kind(item: Any) -> str:
    return str(item.info.type.name)


def _named_items(pairs: Any) -> dict[str, Any]:
    """The items of a linked list, as R holds attributes and a workspace's objects."""
    items = {}
    while pairs is not None and _kind(pairs) == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        items[symbol.value.value.decode("utf-8", "replace")], pairs = pairs.value
    return items


def _data_frames(item: Any, decoder: _Decoder, name: str = "") -> Iterator[tuple[str, Any]]:
    """The data frames in an object, a workspace or a plain list, with their names."""
    if _kind(item) == "LIST" and not name:
        for key, member in _named_items(item).items():
            yield from _data_frames(member, decoder, key)
    elif _kind(item) == "VEC":
        attributes = _named_items(item.attributes)
        classes = decoder.vector(attributes.get("class"))
        if "data.frame" in classes:
            yield name, item
        elif not classes:
            keys = decoder.vector(attributes.get("names")) or [None] * len(item.value)
            for k, (key, member) in enumerate(zip(keys, item.value, strict=True), 1):
                yield from _data_frames(member, decoder, f"{name}${key or k}".removeprefix("$"))


def _choose(frames: dict[str, Any], wanted: str | int | None, notes: list[str]) -> Any:
    names = list(frames)
    if not names:
        raise InputError("it holds no data frame. Save the table with saveRDS(as.data.frame(…)).")
    if names == [""] or (wanted is None and len(names) == 1):
        if wanted is not None:
            notes.append("Ignored --sheet: the file is one data frame.")
        return frames[names[0]]
    matches = [name for name in names if name == wanted]
    matches = matches or [name for name in names if wanted and fold(name) == fold(wanted)]
    matches = matches or [name for k, name in enumerate(names, 1) if str(k) == str(wanted)]
    if len(matches) != 1:
        raise InputError(f"it holds the data frames {listing(names)}. Give --sheet one of them.")
    return frames[matches[0]]


def _columns(frame: Any, decoder: _Decoder) -> list[TypedColumn]:
    attributes = _named_items(frame.attributes)
    row_names = attributes["row.names"]
    rows = len(row_names.value)
    if _kind(row_names) != "STR" and np.ma.is_masked(row_names.value):
        rows = abs(int(row_names.value[1]))
    check_size(rows=rows, columns=len(frame.value))
    names = decoder.vector(attributes.get("names"))
    columns = [
        _column(name or f"(column {k + 1})", vector, rows, decoder)
        for k, (name, vector) in enumerate(zip(names, frame.value, strict=True))
    ]
    if columns and _kind(row_names) == "STR":
        columns.append(_column("(row names)", row_names, rows, decoder))
    return columns


def _column(name: str, vector: Any, rows: int, decoder: _Decoder) -> TypedColumn:
    if _kind(vector) not in ("STR", "INT", "REAL", "LGL") or len(vector.value) != rows:
        # A list or a matrix in a column is refused only if the analysis uses it.
        return TypedColumn(name, pd.Series([["…"]] * rows))
    attributes = _named_items(vector.attributes)
    classes = decoder.vector(attributes.get("class"))
    if "factor" in classes:
        levels = pd.Series(decoder.vector(attributes["levels"]), dtype=object)
        places, categories = pd.factorize(levels)  # A level may itself be NA.
        codes = np.append(-1, places)[np.ma.filled(vector.value, 0)]
        factor = pd.Categorical.from_codes(codes, categories.tolist(), "ordered" in classes)
        return TypedColumn(name, pd.Series(factor))
    values = _values(vector, classes, decoder)
    # The haven package keeps the labels and missing values of Stata, SPSS and SAS in attributes.
    values = values.mask(values.isin(decoder.vector(attributes.get("na_values"))))
    if "na_range" in attributes:
        values = values.mask(values.between(*decoder.vector(attributes["na_range"])))
    labelled = attributes.get("labels", attributes.get("value.labels"))
    if labelled is None or _kind(labelled) == "VEC":
        return TypedColumn(name, values)
    texts = decoder.vector(_named_items(labelled.attributes).get("names"))
    return TypedColumn(name, values, dict(zip(decoder.vector(labelled), texts, strict=False)))


def _values(vector: Any, classes: list[str], decoder: _Decoder) -> pd.Series:
    if _kind(vector) == "STR":
        return pd.Series(decoder.vector(vector), dtype=object)
    if "integer64" in classes:  # These are stored in the bits of doubles.
        integers = vector.value.view(np.int64)
        return pd.Series(integers, dtype=object).mask(integers == np.iinfo(np.int64).min)
    # R's NA is a signalling NaN, on which NumPy would warn, so a plain one takes its place.
    with np.errstate(invalid="ignore"):
        numbers = np.ma.filled(vector.value.astype(float), np.nan)
        numbers = np.where(np.isnan(numbers), np.nan, numbers)
    for name in _SECONDS.keys() & classes:
        return _times(numbers, _SECONDS[name])
    return pd.Series(numbers)


def _times(numbers: np.ndarray, unit: int) -> pd.Series:
    """The times that lie so many units of `unit` seconds after 1970 began."""
    if not (np.abs(numbers) > _PANDAS_SECONDS / unit).any():
        return pd.Series(pd.to_datetime(numbers * unit, unit="s"))

    def held(number: float) -> object:
        try:
            return datetime(1970, 1, 1) + timedelta(seconds=number * unit)
        except OverflowError:
            return f"{level_name(number)}{OUT_OF_RANGE_SUFFIX}"

    return pd.Series([None if np.isnan(n) else held(n) for n in numbers.tolist()], dtype=object)
