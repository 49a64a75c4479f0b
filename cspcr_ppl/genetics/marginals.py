"""Each variant's marginal effect in the target: its slope given Z alone, as a GWAS there would see.

Nearby signals are carried with the target's linkage. It is seldom certain which variant of a signal
is the cause, so the effect is averaged over its rivals, and their spread joins the variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from cspcr_ppl.genetics.balanced import Balanced, Slope
from cspcr_ppl.genetics.calibration import ErrorShare, Residuals, calibrate, net, row_products
from cspcr_ppl.genetics.cohort import MIN_SPARE_PEOPLE
from cspcr_ppl.genetics.effects import Fits
from cspcr_ppl.genetics.products import Products
from cspcr_ppl.genetics.signals import Signal, is_known
from cspcr_ppl.runtime.arrays import row_chunks

_SAME_LINKAGE = 0.01  # the level, over all the variants, at which a signal's linkage differs
_MOST_CELLS = 2**21


def marginal_effects(
    products: Products, rows: np.ndarray, signals: Sequence[Signal] = ()
) -> dict[str, np.ndarray]:
    """Of the `rows`, under the names that `Balanced.columns` gives."""
    cohort = products.cohort
    target_room = len(cohort.target.rows) - cohort.target.z.shape[1] - MIN_SPARE_PEOPLE
    can_carry = cohort.assume == "same_outcome" and target_room > len(signals)
    known = [s for s in signals if can_carry and is_known(products, np.array(s.row))]
    # Where the two samples' linkage differs only by chance, carrying would add only noise.
    differing = [signal for signal in known if _linkage_differs(products, rows, signal)]
    carried = [signal.row for signal in differing]
    effects = products.effects(rows, carried=carried)
    effect, variance = _over_rivals(products, rows, differing, effects.total)
    if len(differing) < len(known):  # A difference may be too small to see.
        every = products.effects(rows, carried=[signal.row for signal in known])
        variance = np.maximum(variance, every.total.variance)

    total = Slope(effect, variance, effects.total.df)
    columns = effects.columns()
    for name, values in (("effect", effect), ("error", np.sqrt(variance)), ("z", total.z)):
        columns[name] = np.where(np.isfinite(variance), values, np.nan)
    columns["people"] = np.full(len(rows), np.nan)
    columns["squares"] = products.beyond(1, rows).squares
    pvalues = 2 * special.ndtr(-np.abs(columns["z"]))
    chosen = np.flatnonzero(pvalues < net(cohort, effects.squares, bool(signals)))
    errors = _Errors(products, effects, carried, [signal.row for signal in signals])
    for chunk in row_chunks(len(chosen), max(1, _MOST_CELLS // products.calls.shape[1])):
        at = chosen[chunk]
        parts = errors.shares(rows[at], at, variance[at])
        full = calibrate(effect[at], parts, np.ones(len(at), bool))
        full["error"] = np.maximum(full["error"], columns["error"][at])
        for name, values in full.items():
            columns[name][at] = values
    return columns


def linked(products: Products, rows: np.ndarray, signals: list[Signal]) -> list[Signal]:
    """The signals that go with any of the `rows` beyond chance, in either population."""
    products.between(
        rows, np.array([signal.row for signal in signals], int)
    )  # One pass serves all.
    bar = special.chdtri(1, _SAME_LINKAGE / len(rows))
    return [
        s for s in signals if any((part.t**2 > bar).any() for part in _slopes(products, rows, s))
    ]


def _slopes(products: Products, rows: np.ndarray, signal: Signal) -> Iterator[Slope]:
    """The signal's slopes on the `rows`, in each population."""
    for k in range(2):
        grams = products.beyond(k, rows, carried=[signal.row])
        slope = grams.only(np.arange(2)).slope(np.ones((len(rows), 1)))
        # Where linkage is tight a few people decide the slope, so its noise counts one more.
        yield replace(slope, variance=slope.variance + 1 / grams.squares**2)


def _linkage_differs(products: Products, rows: np.ndarray, signal: Signal) -> bool:
    """Whether the signal's slope on any of the `rows` differs between the populations."""
    first, second = _slopes(products, rows, signal)
    # Equal linkage implies equal noise, and a small sample may show too little of it.
    people = np.array([[side.fixed.shape[1]] for side in products.sides])
    noise = np.max(people * [first.variance, second.variance], axis=0) * np.sum(1 / people)
    bar = special.chdtri(1, _SAME_LINKAGE / len(rows)) * noise
    return bool(((first.effect - second.effect) ** 2 > bar).any())


def _over_rivals(
    products: Products, rows: np.ndarray, signals: list[Signal], plain: Slope
) -> tuple[np.ndarray, np.ndarray]:
    """The effects and their variances, as each signal in turn gives way to its rivals."""
    effect, variance = plain.effect.copy(), plain.variance.copy()
    finite = np.isfinite(variance)
    for signal in signals:
        products.between(rows, signal.rivals)  # One pass serves them all.
        others = [other.row for other in signals if other is not signal]
        known = is_known(products, signal.rivals)
        rivals, chances = signal.rivals[known], signal.chances[known] / signal.chances[known].sum()
        swapped = [products.effects(rows, carried=[*others, rival]).total for rival in rivals]
        moves = np.array([slope.effect - plain.effect for slope in swapped])
        mean = chances @ moves
        ratios = [slope.variance[finite] / plain.variance[finite] for slope in swapped]
        effect += mean
        variance[finite] += np.maximum(chances @ ratios - 1, 0) * plain.variance[finite]
        variance += chances @ (moves - mean) ** 2
    return effect, variance


class _Errors:
    """Each person's share of the marginal effects' errors."""

    def __init__(
        self, products: Products, effects: Balanced, carried: list[int], signals: list[int]
    ) -> None:
        self.products, self.effects = products, effects
        self.carried, self.signals = np.array(carried, int), np.array(signals, int)

    @cached_property
    def noises(self) -> tuple[Residuals, Residuals | None]:
        """The signals are taken out, or their effects would pass for uneven noise."""
        calls = self.products.calls
        given = calls[self.signals] if len(self.signals) else np.zeros((1, calls.shape[1]), np.int8)
        return Fits.build(self.products.cohort, given).noises(self.signals[:0])

    @cached_property
    def carriers(self) -> np.ndarray:
        source = self.products.sides[0]
        terms = source.fixed[source.n_z + 1 : -1]
        return np.vstack([self.products.values(0, self.carried), terms])

    def shares(self, rows: np.ndarray, at: np.ndarray, variance: np.ndarray) -> list[ErrorShare]:
        """For the `rows`, which are `at` those places among the effects, and have this variance."""
        products, (in_source, in_target) = self.products, self.noises
        combination = self.effects.combination[at].astype(self.carriers.dtype)
        weights = combination[:, :1] * products.values(0, rows) + combination[:, 1:] @ self.carriers
        of_target = self.effects.in_target[at] * (in_target is not None)
        parts = [(products.sides[0].beyond_z(weights), in_source, variance - of_target)]
        if in_target is not None:
            weights = products.sides[1].beyond_z(products.values(1, rows))
            parts.append((weights, in_target, of_target))
        shares = []
        for weights, noise, plain in parts:
            sizes = np.maximum(row_products(weights, weights).astype(float), 1e-300) * noise.usual
            weights *= np.sqrt(np.maximum(plain, 0) / sizes)[:, None].astype(weights.dtype)
            shares.append(ErrorShare(weights, noise))
        return shares
