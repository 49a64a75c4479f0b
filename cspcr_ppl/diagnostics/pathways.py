"""What a result rests on: the source's own effect, and X's effect on V in each population."""

from dataclasses import dataclass

from cspcr_ppl.stats.effects import Effect


@dataclass(frozen=True)
class Backing:
    """Two t statistics of a significant contrast, each positive if it has the finding's sign.

    They are for X's total effect on Y in the source, and for its effect in the target on the part
    of Y's regression that V has.
    """

    kind: str
    of: str
    in_source: float
    on_v: float


@dataclass(frozen=True)
class EffectOnV:
    """In the units of the `column`."""

    column: str
    source: Effect
    target: Effect


@dataclass(frozen=True)
class Pathway:
    """`source` is the source's own effect at the target's mix of Z.

    What the target's effect has beyond that is the correction through V.
    """

    source: Effect
    on_v: list[EffectOnV]
