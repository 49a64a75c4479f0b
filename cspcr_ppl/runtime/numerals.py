"""What a piece of text says as a number, with a decimal point and with a decimal comma."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING_MARKS = (
    *("", ".", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "null", "\\n"),
    *("#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"),
)
# This is added to a text such as 1.234 where it may mean 1234, so that cleaning refuses it. It is
# part of the text because a frame's metadata would not survive slicing and joining.
AMBIGUOUS_SUFFIX = " (ambiguous)"

# These map full-width forms, and typeset minus signs, spaces and apostrophes, to ASCII.
_LOOKALIKES = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **str.maketrans("\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '"),
}


@dataclass(frozen=True)
class Readings:
    """Two readings of each text; NaN where it is not a number with that decimal mark.

    `missing` flags the marks of a missing value. `says_none` flags the word "None", which may be
    one of those or a category.
    """

    point: np.ndarray
    comma: np.ndarray
    missing: np.ndarray
    says_none: np.ndarray

    def take(self, positions: np.ndarray) -> "Readings":
        return Readings(*(part[positions] for part in vars(self).values()))

    def under(self, mark: str) -> np.ndarray:
        """The values if `mark` is the decimal mark."""
        return self.point if mark == "." else self.comma

    @property
    def either(self) -> np.ndarray:
        """The values with a decimal point, or with a comma where only that gives a number."""
        return np.where(np.isnan(self.point), self.comma, self.point)

    @property
    def numeric(self) -> np.ndarray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def ambiguous(self) -> np.ndarray:
        """Texts such as 1,234, whose value depends on the decimal mark."""
        return (self.point < self.comma) | (self.point > self.comma)

    def words(self) -> np.ndarray:
        """The cells of one column that are neither numbers nor missing."""
        words = ~(self.numeric | self.missing)
        if self.says_none.any() and not (words & ~self.says_none).any():
            numbers = np.fmin(self.point, self.comma)[self.numeric]
            # Among counts that have no zero, "None" may well be the zero.
            if not np.isin(numbers, np.arange(1, 21)).all():
                return words & ~self.says_none
        return words

    def proven_marks(self) -> set[str]:
        """The decimal marks without which some text would not be a number."""
        no_point, no_comma = np.isnan(self.point), np.isnan(self.comma)
        proofs = {".": no_comma & ~no_point, ",": no_point & ~no_comma}
        return {mark for mark, proof in proofs.items() if proof.any()}

    def own_mark(self) -> str | None:
        """The decimal mark that one column's values settle, if they do."""
        proven, ambiguous = self.proven_marks(), self.ambiguous
        if len(proven) != 1:
            return None if proven or ambiguous.any() else "."
        (mark,) = proven
        size = np.abs(self.under(mark))
        # Among 1.5 and 2.25, a 1,234 is more likely a slip than a thousand.
        if (size[ambiguous] >= 1000).any() and not (size[~ambiguous] >= 100).any():
            return None
        return mark


def read_numerals(texts: pa.Array, stored_numbers: np.ndarray | None = None) -> Readings:
    """Read trimmed texts. Where `stored_numbers` is not NaN, it is both readings."""
    texts = _without_lookalikes(texts)
    point, comma = _read(texts, ".", ","), _read(texts, ",", ".")
    if stored_numbers is not None:
        point, comma = (
            np.where(np.isnan(stored_numbers), read, stored_numbers) for read in (point, comma)
        )
    says_none = as_mask(pc.equal(pc.ascii_lower(texts), "none"))
    return Readings(point, comma, marks_missing(texts), says_none)


def read_texts(texts: Iterable[str], stored_numbers: np.ndarray | None = None) -> Readings:
    """As `read_numerals`, for Python's strings."""
    # Lone surrogates cannot go into Arrow, and are no part of any number.
    encoded = [text.encode("utf-8", "backslashreplace") for text in texts]
    return read_numerals(pa.array(encoded, pa.large_string()), stored_numbers)


def marks_missing(texts: pa.Array) -> np.ndarray:
    """Which trimmed texts stand for a missing value."""
    lower = pc.ascii_lower(_without_lookalikes(texts))
    return as_mask(pc.is_in(lower, pa.array(MISSING_MARKS, texts.type)))


def _without_lookalikes(texts: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return texts
    affected = pc.match_substring_regex(texts, f"[{''.join(map(chr, _LOOKALIKES))}]")
    plain = [text.translate(_LOOKALIKES) for text in texts.filter(affected).to_pylist()]
    return pc.replace_with_mask(texts, affected, pa.array(plain, texts.type))


def integers_if_whole(values: np.ndarray) -> np.ndarray:
    # The first few values settle most columns of measurements.
    for part in (values[:100], values):
        if not ((part == np.rint(part)).all() and (np.abs(part) < 2**53).all()):
            return values
    return values.astype(np.int64)


def as_mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def _read(texts: pa.Array, mark: str, group: str) -> np.ndarray:
    """The numbers, with `mark` before the decimals and `group` between the thousands."""
    plain = rf"(?i)^[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"
    grouped = rf"^[+-]?[1-9]\d{{0,2}}(([{group}]\d{{3}})+|([ ']\d{{3}})+)([{mark}]\d+)?$"
    values = np.full(len(texts), np.nan)
    for pattern, separators in ((plain, ""), (grouped, f"{group} '")):
        matches = pc.match_substring_regex(texts, pattern)
        numerals = texts.filter(matches)
        for separator in separators:
            numerals = pc.replace_substring(numerals, separator, "")
        if mark == ",":
            numerals = pc.replace_substring(numerals, ",", ".")
        # Arrow rounds correctly; pandas' default parser can be off in the last place.
        values[as_mask(matches)] = numerals.cast(pa.float64()).to_numpy()
    return values
