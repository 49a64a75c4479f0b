"""What the columns of each role are, and how categories become numbers."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.runtime.errors import InputError


@dataclass(frozen=True)
class Column:
    """A named column. With `levels`, its values are positions in that tuple."""

    name: str
    levels: tuple[str, ...] | None = None
    ordered: bool = False

    @property
    def nominal(self) -> bool:
        """Whether the codes have no order that means anything."""
        return self.levels is not None and len(self.levels) > 2 and not self.ordered

    @property
    def design_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[1:]]

    def values(self, codes: np.ndarray) -> Any:
        """The column as its user would compute with it. Categories such as 0 and 1 are numbers."""
        if self.levels is None:
            return codes
        numbers = pd.to_numeric(pd.Series(self.levels), errors="coerce").to_numpy(float)
        if len(self.levels) == 2 and np.isfinite(numbers).all():
            return numbers[codes.astype(int)]
        return pd.Categorical.from_codes(codes.astype(int), self.levels, self.ordered)

    def label(self, code: float) -> str:
        """The value that a code stands for, as its user wrote it."""
        return f"{code:g}" if self.levels is None else self.levels[int(code)]

    def show(self, code: float) -> str:
        """The value that a code stands for, as a message spells it."""
        return self.label(code) if self.levels is None else repr(self.label(code))


@dataclass(frozen=True)
class YesNoColumn(Column):
    """A column of 0 and 1 that the user wrote as `words`, by which messages name its values."""

    words: tuple[str, str] = ("no", "yes")

    @property
    def design_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={self._word(level)}" for level in self.levels[1:]]

    def label(self, code: float) -> str:
        return self._word(super().label(code))

    def show(self, code: float) -> str:
        return repr(self.label(code))

    def _word(self, level: str) -> str:
        return {"0": self.words[0], "1": self.words[1]}.get(level, level)


@dataclass(frozen=True)
class Block:
    """The columns of one role.

    `named` is false where the names were made up for an array, and `flat` is true where the user
    gave a vector and not a matrix of one column.
    """

    columns: tuple[Column, ...] = ()
    named: bool = True
    flat: bool = False

    @classmethod
    @lru_cache(maxsize=64)  # Equal blocks are then one object, which is quick to compare.
    def unnamed(cls, role: str, width: int, flat: bool = False) -> "Block":
        names = [role] if width == 1 else [f"{role}{k}" for k in range(width)]
        return cls(tuple(map(Column, names)), named=False, flat=flat)

    def __len__(self) -> int:
        return len(self.columns)

    def __hash__(self) -> int:
        return hash(self.names)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def design_names(self) -> list[str]:
        return [name for column in self.columns for name in column.design_names]

    @cached_property
    def numeric(self) -> bool:
        return all(column.levels is None for column in self.columns)

    def design(self, codes: np.ndarray) -> np.ndarray:
        """Codes (..., columns) as regressors: one indicator for each category but the first."""
        if self.numeric:
            return codes
        pieces = [
            codes[..., [k]] if c.levels is None else codes[..., [k]] == np.arange(1, len(c.levels))
            for k, c in enumerate(self.columns)
        ]
        return np.concatenate(pieces, axis=-1, dtype=float)

    def codes(self, design: np.ndarray) -> np.ndarray:
        """The inverse of `design`."""
        if self.numeric:
            return design
        ends = np.cumsum([len(column.design_names) for column in self.columns])
        pieces = np.split(design, ends[:-1], axis=-1)
        return np.stack([piece @ np.arange(1.0, piece.shape[-1] + 1) for piece in pieces], axis=-1)

    def check_same_columns(self, other: "Block", role: str) -> None:
        """Refuse `other` unless it has this block's columns, in any order."""
        if set(self.names) != set(other.names):
            raise InputError(
                f"The model was fitted with other columns of {role.upper()}: it needs "
                f"{_listed(self.names)}, got {_listed(other.names)}. Build both populations' "
                "Data from the same columns, or fit the model again."
            )
        other_levels = {column.name: column.levels for column in other.columns}
        for column in self.columns:
            if (column.levels is None) != (other_levels[column.name] is None):
                raise InputError(
                    f"Column {column.name!r} holds categories in one data set and numbers in the "
                    "other. Give it one type in both."
                )

    def translate(self, codes: np.ndarray, other: "Block") -> np.ndarray:
        """Codes of this block as codes of `other`; NaN for a category that `other` lacks."""
        result = codes[..., [self.names.index(name) for name in other.names]]
        levels = {column.name: column.levels for column in self.columns}
        for k, column in enumerate(other.columns):
            if column.levels is not None:
                code_of = {level: code for code, level in enumerate(column.levels)}
                lookup = np.array([code_of.get(name, np.nan) for name in levels[column.name] or ()])
                result[..., k] = lookup[result[..., k].astype(int)]
        return result


@dataclass(frozen=True)
class Schema:
    """The columns of the covariates."""

    z: Block = field(default_factory=Block)
    x: Block = field(default_factory=Block)
    v: Block = field(default_factory=Block)

    def __getitem__(self, role: str) -> Block:
        block: Block = getattr(self, role)
        return block


def _listed(names: tuple[str, ...]) -> str:
    shown = ", ".join(map(repr, names[:12])) + (", …" if len(names) > 12 else "")
    return f"{len(names)} ({shown})" if names else "none"
