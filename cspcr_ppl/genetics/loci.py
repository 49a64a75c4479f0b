"""Testing blocks of variants, each given what lies outside it.

A first pass takes each block given the representatives beside it, and finds its signals. A block
that shows any sign is then tested in full, given the other blocks' signals too: real linkage
follows no model, so a strong effect that the regression lacked would leak into far blocks.
Last, a clear result is narrowed to the shortest run of variants that still holds it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.genetics.balanced import MIN_UNEXPLAINED, Balanced
from cspcr_ppl.genetics.blocks import Block
from cspcr_ppl.genetics.calibration import WIDE_NET, net
from cspcr_ppl.genetics.effects import Fits, estimate, strong_snps
from cspcr_ppl.genetics.products import Products
from cspcr_ppl.genetics.signals import Signal, carriers, find_signals

_NARROWED = 0.01
_SHORTLIST = 3
_TOLD_APART = 3.2  # the lead's deviate, given other variants, at which they do not explain it
_FURTHER_LEVEL = 0.005  # for a second signal, over all the block's variants
_MOST_OWN_SIGNALS, _MOST_RIVALS = 4, 4


def log_pvalues(z: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """Of the largest of `counts` deviates, by Šidák's bound, which holds under any linkage."""
    single = np.log(2) + special.log_ndtr(-np.abs(z))
    with np.errstate(divide="ignore"):
        moderate = np.log(-np.expm1(counts * np.log1p(-np.minimum(np.exp(single), 1))))
    return np.where(single < -30, single + np.log(counts), moderate)


@dataclass(frozen=True)
class Locus:
    """A block, whose rows are places in `products`, with its signals and its variants' effects."""

    products: Products
    block: Block
    signals: list[Signal]
    carried: list[int]
    effects: Balanced

    @classmethod
    def of(cls, products: Products, block: Block) -> "Locus":
        given = block.flanks.tolist()
        effects = products.effects(block.rows, given)
        signals = find_signals(products, block.rows, given, effects)
        if carried := carriers(products, [signal.row for signal in signals]):
            effects = products.effects(block.rows, given, carried)
        return cls(products, block, signals, carried, effects)

    def _ranked(self) -> np.ndarray:
        """The usable variants' places, the strongest first. A signal wins a near tie."""
        block, sizes = self.block, np.abs(self.effects.total.t)
        sizes *= np.where(np.isin(block.rows, self.carried), 1.001, 1)
        order = np.argsort(-sizes.round(6), kind="stable")
        return order[block.usable[order]]

    def _columns(self, place: int) -> dict[str, float]:
        columns = {name: float(values[place]) for name, values in self.effects.columns().items()}
        return columns | {"lead": self.block.rows[place]}

    def first_result(self) -> dict[str, float]:
        """The `lead`, its plain estimate, and whether the block is `promising`."""
        best = self._ranked()[0]
        level = min(net(self.products.cohort, self.effects.squares[[best]], False)[0], WIDE_NET)
        log_p = log_pvalues(self.effects.total.z[best], int(self.block.usable.sum()))
        promising = log_p < np.log(WIDE_NET if self.signals else level)
        return self._columns(best) | {"promising": float(promising)}

    def full_result(self) -> dict[str, float]:
        """The `lead` with its full estimate, and the `low` and `high` rows of its interval."""
        rows, plain, ranked = self.block.rows, np.abs(self.effects.total.t), self._ranked()
        signals = ranked[np.isin(rows[ranked], self.carried)]
        best, strongest = ranked[0], self._full_estimate(ranked[0])
        # The full variance is at least about the plain one, so a weaker variant seldom wins.
        for place in dict.fromkeys([*ranked[1:_SHORTLIST], *signals[signals != best]]):
            size = np.nan_to_num(abs(strongest["z"]))
            if plain[place] > 1.1 * size and abs((own := self._full_estimate(place))["z"]) > size:
                best, strongest = place, own

        low, high = 0, len(rows) - 1
        z = np.nan_to_num(strongest["z"])
        if log_pvalues(z, int(self.block.usable.sum())) < np.log(_NARROWED):
            low, high = self._narrow(int(best), min(1.0, abs(z) / plain[best]))
        ends = {
            "low": rows[low],
            "high": rows[high],
            "unknown": float(self._rests_on_unknown(best)),
        }
        return self._columns(best) | strongest | ends

    def _full_estimate(self, place: int) -> dict[str, float]:
        products, lead, given = self.products, self.block.rows[[place]], self.block.flanks.tolist()
        # The lead stands for a signal that the source cannot tell from it.
        carried = [
            row
            for row in self.carried
            if products.beyond(0, lead, [*given, row]).products[0, 0, 0] > MIN_UNEXPLAINED
        ]
        cohort = products.cohort.carrying(products.calls[np.array(carried, int)])
        fits = Fits.build(cohort, products.calls[np.r_[lead, given].astype(int)])
        own = estimate(fits, np.array([0]), strong_snps(fits, skipped=1))
        return {name: float(values[0]) for name, values in own.items()}

    def _rests_on_unknown(self, place: int) -> bool:
        """Whether a signal that the source lacks accounts for most of the lead's effect."""
        cohort = self.products.cohort
        unknown = [signal.row for signal in self.signals if signal.row not in self.carried]
        if not (unknown and cohort.has_v and cohort.assume == "same_outcome"):
            return False
        given = [*self.block.flanks, *unknown]
        rest = self.products.effects(self.block.rows[[place]], given, self.carried).total.t
        return bool(abs(rest[0]) < min(_TOLD_APART, abs(self.effects.total.t[place]) / 2))

    def _sizes(self, more: list[int]) -> np.ndarray:
        """The variants' plain |t|, given some of the block's own too."""
        carried = [row for row in self.carried if row not in more]
        effects = self.products.effects(self.block.rows, [*self.block.flanks, *more], carried)
        return np.abs(effects.total.t)

    def _narrow(self, lead: int, scale: float) -> tuple[int, int]:
        """The first and last place of the narrowest run that still holds the block's result.

        `scale` corrects the plain deviates.
        """
        rows = self.block.rows
        low, high = self._run_about([], lead, scale)
        bar, found = -special.ndtri(_FURTHER_LEVEL / 2 / len(rows)), [int(rows[lead])]
        while len(found) < _MOST_OWN_SIGNALS and high - low + 1 < len(rows):
            rest = scale * self._sizes(found)
            if rest.max() < bar:
                break
            first, last = self._run_about(found, int(rest.argmax()), scale)
            low, high = min(low, first), max(high, last)
            found.append(int(rows[rest.argmax()]))
        return low, high

    def _run_about(self, found: list[int], lead: int, scale: float) -> tuple[int, int]:
        """A run that matters given the variants outside it, and those already `found`.

        It holds every variant that could explain the lead alone. It then grows until the strongest
        variants outside it cannot do so together, as they would if the lead only tagged two causes.
        """
        rows, carried = self.block.rows, [row for row in self.carried if row not in found]
        alone = self.products.given_each(rows[lead], rows, [*self.block.flanks, *found], carried)
        inside = np.r_[lead, np.flatnonzero(scale * np.abs(alone.total.t) < _TOLD_APART)]
        low, high = int(inside.min()), int(inside.max())
        rivals: list[int] = []
        while len(rivals) < _MOST_RIVALS:
            strengths = scale * self._sizes(found + rows[rivals].tolist())
            if rivals and strengths[lead] < _TOLD_APART:
                low, high, rivals = min(low, *rivals), max(high, *rivals), []
                continue
            strengths[low : high + 1] = 0
            if strengths.max() < _TOLD_APART:
                break
            rivals.append(int(strengths.argmax()))
        return low, high
