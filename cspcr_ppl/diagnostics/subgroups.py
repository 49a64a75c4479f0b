"""One effect in each group of a column of Z."""

from dataclasses import dataclass

from cspcr_ppl.stats.effects import Effect


@dataclass(frozen=True)
class Subgroup:
    group: str
    n_target: int
    effect: Effect


@dataclass(frozen=True)
class Subgroups:
    """`pvalue` is for their effects being equal. The groups `left_out` had too few rows."""

    column: str
    contrast: str
    groups: list[Subgroup]
    pvalue: float | None
    left_out: list[str]
