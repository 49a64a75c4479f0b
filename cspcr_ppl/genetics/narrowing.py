"""The narrowest run of a block's variants that still holds its signal."""

import numpy as np
from scipy import special

from cspcr_ppl.genetics.marginals import Marginals, deviates

_TOLD_APART = 3.2  # the lead's deviate, given other variants, at which they do not explain it
_FURTHER_LEVEL = 0.005  # for a second signal, over all the block's variants
_MOST_SIGNALS, _MOST_RIVALS = 4, 4


def narrow(
    marginals: Marginals, rows: np.ndarray, given: list[int], lead: int, scale: float
) -> tuple[int, int]:
    """The first and last place in `rows` of the run. `scale` corrects the plain deviates."""
    low, high = _run_about(marginals, rows, given, lead, scale)
    bar, signals = -special.ndtri(_FURTHER_LEVEL / 2 / len(rows)), [int(rows[lead])]
    while len(signals) < _MOST_SIGNALS and high - low + 1 < len(rows):
        rest = scale * np.abs(deviates(marginals.parts(rows, given + signals)))
        if rest.max() < bar:
            break
        first, last = _run_about(marginals, rows, given + signals, int(rest.argmax()), scale)
        low, high = min(low, first), max(high, last)
        signals.append(int(rows[rest.argmax()]))
    return low, high


def _run_about(
    marginals: Marginals, rows: np.ndarray, given: list[int], lead: int, scale: float
) -> tuple[int, int]:
    """A run that matters given the variants outside it.

    It holds every variant that could explain the lead alone. It then grows until the strongest
    variants outside it cannot do so together, as they would if the lead only tagged two causes.
    """
    alone = scale * np.abs(marginals.lead_given_each(rows, given, lead))
    inside = np.r_[lead, np.flatnonzero(alone < _TOLD_APART)]
    low, high = int(inside.min()), int(inside.max())
    rivals: list[int] = []
    while len(rivals) < _MOST_RIVALS:
        strengths = scale * np.abs(deviates(marginals.parts(rows, given + rows[rivals].tolist())))
        if rivals and strengths[lead] < _TOLD_APART:
            low, high, rivals = min(low, *rivals), max(high, *rivals), []
            continue
        strengths[low : high + 1] = 0
        if strengths.max() < _TOLD_APART:
            break
        rivals.append(int(strengths.argmax()))
    return low, high
