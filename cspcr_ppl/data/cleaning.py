"""Turning a column as people type it into numbers or categories."""

import datetime
import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from cspcr_ppl.data.labelled import MOST_LABELS
from cspcr_ppl.runtime.columns import OUT_OF_RANGE_SUFFIX
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import AMBIGUOUS_SUFFIX, read_texts
from cspcr_ppl.runtime.spelling import fold, listing, quoted, row_name, tidy

_TRUTH = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0, "t": 1, "f": 0}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}|\d\d:\d\d(:\d\d)?"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ t].*)?"
)
# This matches a number with a sign, a currency or a unit, such as <5, $20 or 12kg.
_DECORATED = re.compile(r"[-+(<>≤≥~=$€£¥ ]*\d[\d.,' ]*(\)|-|[a-zμ°%$€£¥/]+\d?)?")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_AMBIGUOUS_MARK = (
    "is ambiguous: the mark may be a decimal mark or separate thousands. "
    "Say which is the decimal mark with --decimal, or write the numbers without separators."
)


def clean_column(values: pd.Series) -> pd.Series:
    """Turn a column into float64 with NaN for missing, or into a Categorical.

    The index and name are kept. ``attrs["notes"]`` lists the spellings that were merged.
    Raises `InputError`, naming the row, for a value that has no one safe reading.
    """
    notes: list[str] = []
    if values.dtype.kind in "biuf":
        cleaned = values.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        cleaned = _interpret(_DistinctValues(values), notes)
    if isinstance(cleaned, np.ndarray):
        refuse_rows(values, np.isinf(cleaned), "is infinite. Correct it, or leave the cell empty.")
    result = pd.Series(cleaned, index=values.index, name=values.name)
    result.attrs = {"notes": notes}
    return result


def match_value(values: pd.Series, wanted: str) -> np.ndarray:
    """Which rows of a cleaned column equal the text that a user typed."""
    codes, uniques = pd.factorize(values, sort=True)
    present = [_spell(value) for value in uniques]
    # The same text is tried first, then another spelling of it, and then the same number.
    hits = np.array([text == tidy(wanted) for text in present], dtype=bool)
    if not hits.any():
        hits = np.array(
            [_category_key(text) == _category_key(wanted) for text in present], dtype=bool
        )
    if not hits.any():
        (number,) = read_texts([tidy(wanted)]).either
        numbers = np.array([_stored_number(value) for value in uniques])
        if np.isin(numbers, (0, 1)).all():
            number = _TRUTH.get(_category_key(wanted), number)
        hits = numbers == number
    if not hits.any():
        choice = f"Give one of its values: {listing(present)}." if present else "It is empty."
        raise InputError(f"No row has {quoted(wanted)} in column {quoted(values.name)}. {choice}")
    return np.append(hits, False)[codes]  # A missing value's code, −1, picks the added False.


def equals_any(values: pd.Series, texts: list[str]) -> np.ndarray:
    """Which rows of a column not yet cleaned hold one of the texts, or the number that it says."""
    numbers = read_texts(map(tidy, texts)).either
    # A file may hold 99.9 in single precision. Whole numbers are exact, and must stay distinct.
    numbers = np.r_[numbers, numbers[np.abs(numbers) < 1e6].astype(np.float32)]
    if values.dtype.kind in "iuf":
        return np.isin(values.to_numpy(dtype=float, na_value=np.nan), numbers)
    column, keys = _DistinctValues(values), set(map(_category_key, texts))
    hits = np.isin(column.readings.either, numbers)
    hits |= np.array([key in keys for key in column.keys], dtype=bool)
    return np.append(hits, False)[column.codes]


def yes_no_words(values: pd.Series, cleaned: pd.Series) -> tuple[str, str] | None:
    """The commonest spellings of no and yes, if cleaning turned such words into 0 and 1."""
    if values.dtype.kind in "iuf" or cleaned.dtype != float:
        return None
    if not cleaned.dropna().isin((0, 1)).all():
        return None
    counts = [values[(cleaned == truth).to_numpy()].value_counts() for truth in (0, 1)]
    no, yes = (_spell(n.idxmax()) if n.any() else str(k) for k, n in enumerate(counts))
    return (no, yes) if {_category_key(no), _category_key(yes)} & _TRUTH.keys() else None


def factorize(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the distinct values, or −1 if it is missing, and those values."""
    try:
        codes, distinct = pd.factorize(_without_zone(values))
    except (TypeError, NotImplementedError):
        nested = ~values.astype(object).map(pd.api.types.is_scalar).to_numpy(bool)
        problem = "is not a single value. Give each part its own column."
        raise _refusal(values, nested, problem) from None
    return codes, distinct


def _without_zone(values: pd.Series) -> pd.Series:
    """pandas cannot show a far-off time in a time zone, but it can in UTC."""
    return values.dt.tz_convert(None) if isinstance(values.dtype, pd.DatetimeTZDtype) else values


def refuse_rows(values: pd.Series, bad: np.ndarray, problem: str) -> None:
    """Raise if any row is `bad`, naming the first and its value."""
    if bad.any():
        raise _refusal(values, bad, problem)


def _refusal(values: pd.Series, bad: np.ndarray, problem: str) -> InputError:
    row = int(bad.argmax())
    column = "The column" if values.name is None else f"Column {quoted(values.name)}"
    shown = "a missing value"
    if values.notna().iloc[row]:
        shown = quoted(_spell(_without_zone(values).iloc[row]).removesuffix(AMBIGUOUS_SUFFIX))
    more = f" The column has {bad.sum():,} such values." if bad.sum() > 1 else ""
    return InputError(f"{column}, {row_name(values.index, row)}: {shown} {problem}{more}")


def _stored_number(value: object) -> float:
    """The value if it is held as a number, and NaN if it is text or a time."""
    if isinstance(value, _TIMES) or not isinstance(value, Real | Decimal | np.bool_):
        return np.nan
    try:
        return float(value)
    except OverflowError:
        return np.inf


def _spell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    return tidy(value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else value)


def _category_key(text: str) -> str:
    """A category's identity. A full stop after a word is as stray as a space."""
    key = fold(text)
    return key[:-1] if key.endswith(".") and key[-2:-1].isalpha() else key


class _DistinctValues:
    """A column's distinct values, each read once.

    `codes` gives each row's position among them, or −1 if it is missing. The other arrays and
    lists have an entry for each distinct value.
    """

    def __init__(self, values: pd.Series) -> None:
        self.values = values
        self.is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
        self.ordered = self.is_categorical and bool(values.cat.ordered)
        if self.is_categorical:
            used = values.cat.remove_unused_categories().cat
            self.codes, uniques = used.codes.to_numpy(), used.categories
        else:
            self.codes, uniques = factorize(values)
        self.items = uniques.tolist()
        self.counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.items))
        self.texts = [_spell(item) for item in self.items]
        self.keys = [_category_key(text) for text in self.texts]
        self.stored = np.array([_stored_number(item) for item in self.items], dtype=float)
        self.readings = read_texts(self.texts, self.stored)

    def matching(self, pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.fullmatch(key)) for key in self.keys], dtype=bool)

    def is_most(self, flags: np.ndarray) -> bool:
        """Whether the flagged values fill at least half of the rows that are not missing."""
        n_rows = self.counts[flags].sum()
        return bool(n_rows and 2 * n_rows >= self.counts[~self.readings.missing].sum())

    def refuse(self, flags: np.ndarray, problem: str) -> None:
        """Raise for the first row that has a flagged value, if one has."""
        if flags.any():
            raise _refusal(self.values, np.append(flags, False)[self.codes], problem)

    def expand(self, numbers: np.ndarray) -> np.ndarray:
        """Each row's number, from one for each distinct value."""
        return np.append(numbers, np.nan)[self.codes]


def _interpret(column: _DistinctValues, notes: list[str]) -> np.ndarray | pd.Categorical:
    words = column.readings.words()
    # Yes is 1 even among ordered categories, where a file's codes may have put it first.
    truth = _truth_values(column)
    if truth is not None:
        return column.expand(truth)
    if column.is_categorical:
        return _categories(column, notes)
    column.refuse(
        np.array([isinstance(item, complex | tuple) for item in column.items], dtype=bool),
        "is neither a real number nor a category. Give each part its own column.",
    )
    if not words.any():
        return column.expand(_numbers(column))
    _refuse_dates(column)
    _refuse_stray_words(column, words)
    return _categories(column, notes)


def _truth_values(column: _DistinctValues) -> np.ndarray | None:
    """1 and 0 for a column of yes and no, however spelt; otherwise None."""
    readings = column.readings
    is_word = ~(readings.numeric | readings.missing)
    words = {key for key, word in zip(column.keys, is_word, strict=True) if word}
    if words & {"true", "false"}:
        words.discard("none")  # This is how Python writes a missing truth value.
    booleans = any(isinstance(item, bool | np.bool_) for item in column.items)
    if not (words or booleans) or not words <= _TRUTH.keys():
        return None
    # T or F alone may be no truth value: F may mean female, and T beside N may mean tumour.
    if words & {"t", "f"} and not (words >= {"t", "f"} or words & {"true", "false"}):
        return None
    if not np.isin(readings.point[readings.numeric], (0, 1)).all():
        return None
    return np.where(is_word, [_TRUTH.get(key, np.nan) for key in column.keys], readings.point)


def _numbers(column: _DistinctValues) -> np.ndarray:
    """The values under the column's decimal mark. A mark that is mixed or unclear is refused."""
    readings = column.readings
    if mark := readings.own_mark():
        return readings.under(mark)
    if len(readings.proven_marks()) == 2:
        commas, points = (readings.numeric & np.isnan(readings.under(mark)) for mark in ".,")
        column.refuse(
            min(commas, points, key=lambda flags: column.counts[flags].sum()),
            "does not have the decimal mark of the column's other numbers. Use one throughout.",
        )
    if readings.proven_marks() == {","}:
        column.refuse(np.abs(readings.comma) > np.abs(readings.point), _AMBIGUOUS_MARK)
    column.refuse(np.abs(readings.point) > np.abs(readings.comma), _AMBIGUOUS_MARK)
    return readings.point


def _refuse_dates(column: _DistinctValues) -> None:
    stored = np.array([isinstance(item, (*_TIMES, pd.Period)) for item in column.items])
    stored |= [text.endswith(OUT_OF_RANGE_SUFFIX) for text in column.texts]
    dates = stored | column.matching(_DATE)
    if stored.any() or column.is_most(dates):
        column.refuse(
            dates,
            "is a date or time. Turn it into a number, such as days since the study began, "
            "or into a category, such as 'early' and 'late'.",
        )


def _refuse_stray_words(column: _DistinctValues, words: np.ndarray) -> None:
    """Refuse a column of numbers with a few words, which would pass for a column of categories."""
    column.refuse(
        np.array([text.endswith(AMBIGUOUS_SUFFIX) for text in column.texts]), _AMBIGUOUS_MARK
    )
    numeric, says_none = column.readings.numeric, column.readings.says_none
    like_numbers = numeric | column.matching(_DECORATED)
    measurements = like_numbers.sum() > max(MOST_LABELS, (words & ~like_numbers).sum())
    # Codes such as 1A and 12B are labels when no plain number and no unit is among them.
    if measurements and not numeric.any():
        endings = {re.sub(r"[\d.,' +-]", "", key) for key in np.array(column.keys)[like_numbers]}
        measurements = len(endings) == 1
    if column.is_most(numeric) or measurements:
        column.refuse(
            words & ~says_none if (words & ~says_none).any() else words,
            "is not a plain number, in a column of numbers. Correct it, or leave the cell empty "
            "if it is missing. If the column has categories, write them all as words.",
        )


def _categories(column: _DistinctValues, notes: list[str]) -> pd.Categorical:
    """Merge the spellings of each category under the commonest one."""
    kept = np.flatnonzero(~column.readings.missing).tolist()
    keys = column.keys
    distinct = {keys[i] for i in kept}
    if len(distinct) == 1 and re.fullmatch(r"([a-z])\1", min(distinct)):
        keys = column.texts  # AA, Aa and aa are genotypes, so their case matters.
    groups: dict[str, list[int]] = {}
    for i in kept:
        groups.setdefault(keys[i], []).append(i)
    all_numbers = not np.isnan(column.stored[kept]).any()
    order = list(groups)
    if not column.ordered:
        order.sort(key=lambda key: column.stored[groups[key][0]] if all_numbers else key)
    codes, labels = np.full(len(keys) + 1, -1), []
    for code, key in enumerate(order):
        members = groups[key]
        codes[members] = code
        usual = min(members, key=lambda i: (-column.counts[i], column.texts[i]))
        labels.append(column.items[usual] if all_numbers else column.texts[usual])
        if others := sorted({column.texts[i] for i in members} - {column.texts[usual]}):
            notes.append(
                f"In column {quoted(column.values.name)}, read {listing(others)} "
                f"as {quoted(labels[-1])}."
            )
    return pd.Categorical.from_codes(codes[column.codes], labels, ordered=column.ordered)
