"""A block's signals: the variants that best explain Y in the source, and V in either population.

If V and Y share a cause, a variant that moves V has an effect in Y's regression given V. Its tags
then have one too, but only by the source's linkage. So the signals go into that regression
together, and are carried to each variant as V is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.genetics.balanced import Balanced
from cspcr_ppl.genetics.products import Products

# A needless signal costs little. One that is missed moves a tag's z by less than its own.
_LEVEL = 1e-4
_MOST_SIGNALS, _MOST_RIVALS = 8, 16
_LEAST_CHANCE = 0.01  # of a rival, as a share of the signal's own
_INFORMATIVE_Z = 2.0  # A response on which the signal has less cannot tell it from its rivals.
_LEAST_COPIES = 20  # The source says next to nothing of a variant with fewer.


@dataclass(frozen=True)
class Signal:
    """The `rivals` could each be the cause in the `row`'s place, with these `chances`.

    The first of them is the row itself. `strength` is the root of its χ² over the responses.
    """

    row: int
    strength: float
    rivals: np.ndarray
    chances: np.ndarray


def _deviates(products: Products, effects: Balanced) -> np.ndarray:
    """For each response, which are about independent of each other."""
    if products.cohort.assume == "surrogacy":
        return effects.on_v.z[None]
    if not products.cohort.has_v:
        return effects.direct.z[None]
    return np.array([effects.direct.z, effects.on_v.z, effects.on_v_in_source.z])


def find_signals(
    products: Products, rows: np.ndarray, given: list[int], first: Balanced
) -> list[Signal]:
    """By forward selection among the `rows`. `first` has their effects given only `given`.

    Evidence is summed over the responses, since a tag may be perfect in one population alone.
    """
    chosen: list[int] = []
    deviates = _deviates(products, first)
    bar = special.chdtri(len(deviates), _LEVEL)
    room = min(_MOST_SIGNALS, products.cohort.room // 10)
    while len(chosen) < room and (evidence := (deviates**2).sum(axis=0)).max() > bar:
        # The evidence is rounded, so that the first of two identical variants wins.
        chosen.append(int(evidence.round(5).argmax()))
        deviates = _deviates(products, products.effects(rows, [*given, *rows[chosen]]))

    signals = []
    for place in chosen:
        others = [int(rows[k]) for k in chosen if k != place]
        effects = products.effects(rows, given + others) if others else first
        squares = _deviates(products, effects) ** 2
        evidence = squares[squares[:, place] > _INFORMATIVE_Z**2].sum(axis=0)
        order = np.argsort(-evidence.round(5), kind="stable")
        rivals = np.r_[place, order[order != place][:_MOST_RIVALS]]
        chances = np.exp((evidence[rivals] - evidence.max()) / 2)
        kept = (chances >= _LEAST_CHANCE) | (rivals == place)
        chances = np.maximum(chances[kept], 1e-300)
        strength = float(np.sqrt(squares[:, place].sum()))
        signals.append(
            Signal(int(rows[place]), strength, rows[rivals[kept]], chances / chances.sum())
        )
    return signals


def is_known(products: Products, rows: np.ndarray) -> np.ndarray:
    """Whether the source has copies enough of each variant to show its own effect on Y."""
    return np.asarray(products.squares[0, rows] >= _LEAST_COPIES)


def carriers(products: Products, rows: list[int]) -> list[int]:
    """Those of the `rows` whose effects are carried. With no V, only marginal effects need any."""
    if not products.cohort.has_v or products.cohort.assume == "surrogacy":
        return []
    return [row for row in rows if is_known(products, np.array(row))]
