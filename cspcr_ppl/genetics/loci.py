"""Testing blocks of variants, each given what lies outside it.

A first pass takes each block given the representatives beside it, and notes its strong variants. A
block that shows any sign is then tested in full, given the other blocks' strong variants too: real
linkage follows no model, so a strong effect that the regression lacked would leak into far blocks.
Last, a clear signal is narrowed to the shortest run of variants that still holds it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.genetics.blocks import Block
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.effects import Fits, estimate, strong_snps
from cspcr_ppl.genetics.files.dosages import Dosages, held
from cspcr_ppl.genetics.marginals import Marginals, Partial, deviates
from cspcr_ppl.runtime.checkpoints import run_pieces

_PROMISING = 0.1  # A block with a larger first p-value keeps it.
_NARROWED = 0.01
_STRONG_T, _MOST_STRONG = 4.5, 4
_MOST_OTHER_SIGNALS = 20  # of other blocks, that one is tested given
_SHORTLIST = 3
_VARIANTS_A_PIECE = 120
_TOLD_APART = 3.2  # the lead's deviate, given other variants, at which they do not explain it
_FURTHER_LEVEL = 0.005  # for a second signal, over all the block's variants
_MOST_OWN_SIGNALS, _MOST_RIVALS = 4, 4

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class BlockRun:
    """Some blocks, with the `calls` of the genome's `rows` that they need."""

    blocks: list[Block]
    rows: np.ndarray
    calls: Dosages

    def places(self, rows: np.ndarray) -> np.ndarray:
        return self.rows.searchsorted(rows)


class BlockRuns(Mapping[str, BlockRun]):
    """Runs of blocks, each selected from the files only when it is about to be read."""

    def __init__(self, blocks: list[Block], dosages: Dosages, together: bool) -> None:
        self._dosages = dosages
        self._runs: dict[str, list[Block]] = {}
        run, size = [], _VARIANTS_A_PIECE
        for block in blocks:
            if size >= _VARIANTS_A_PIECE or not together:
                run, size = self._runs.setdefault(f"loci {len(self._runs)}", []), 0
            run.append(block)
            size += len(block.rows)

    def __getitem__(self, key: str) -> BlockRun:
        blocks = self._runs[key]
        rows = np.unique(np.concatenate([np.r_[block.rows, block.flanks] for block in blocks]))
        return BlockRun(blocks, rows, self._dosages.select(rows))

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)


def first_pass(cohort: Cohort, run: BlockRun) -> Arrays:
    """Each block's `lead` and its plain estimate, and the `signal` rows with their `strength`."""
    flanks = run.places(np.unique(np.concatenate([block.flanks for block in run.blocks])))
    marginals = Marginals(cohort, held(run.calls), flanks.tolist())
    leads, signals = [], dict[int, float]()
    for block in run.blocks:
        rows, given = run.places(block.rows), run.places(block.flanks).tolist()
        parts = marginals.parts(rows, given)
        effects, variances = np.sum([part.slopes() for part in parts], axis=0)
        z = deviates(parts) * block.usable
        best = int(np.where(block.usable, np.abs(z), -1).argmax())
        leads.append((block.rows[best], effects[best], np.sqrt(variances[best]), z[best]))
        signals |= _strong_variants(marginals, rows, given, parts)
    estimates = dict(zip(("lead", "effect", "error", "z"), np.array(leads).T, strict=True))
    return estimates | {
        "signal": run.rows[list(signals)],
        "strength": np.array([*signals.values()]),
    }


def _strong_variants(
    marginals: Marginals, rows: np.ndarray, given: list[int], parts: list[Partial]
) -> dict[int, float]:
    """Forward selection of the variants that Y follows in the source, or V in the target."""
    strong: dict[int, float] = {}
    while len(strong) < _MOST_STRONG:
        strengths = np.max([np.abs(deviates([part])) for part in parts], axis=0)
        if strengths.max() < _STRONG_T:
            break
        strong[int(rows[strengths.argmax()])] = float(strengths.max())
        parts = marginals.parts(rows, [*given, *strong])
    return strong


def finish_loci(
    blocks: list[Block],
    pieces: list[Arrays],
    dosages: Dosages,
    cohort: Cohort,
    *,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Each block's estimates and `log_p`, with its ends, its lead and its signal's ends as rows."""
    joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    signals = pd.Series(joined.pop("strength"), joined.pop("signal").astype(int))
    first, last = np.array([block.rows[[0, -1]] for block in blocks]).T
    counts = np.array([block.usable.sum() for block in blocks])
    table = pd.DataFrame(joined).assign(first=first, last=last, low=first, high=last, count=counts)
    table = table.reindex(columns=[*table, "ess", "far", "people"])

    promising = np.flatnonzero(_log_pvalues(table["z"].to_numpy(), counts) < np.log(_PROMISING))
    room = min(cohort.spare_people().values()) // 10
    tested = run_pieces(
        partial(_second_pass, cohort),
        BlockRuns(_with_signals(blocks, promising, signals, room), dosages, together=False),
        identity="",
        n_jobs=n_jobs,
        progress=progress,
        description="Narrowing the loci",
        uses_jax=False,
    )
    if tested:
        estimates = pd.concat(map(pd.DataFrame, tested.values())).set_axis(promising)
        table.loc[promising, list(estimates)] = estimates
    # A block that the variants beside it determine has no test.
    z = table["z"].where(np.isfinite(table["error"])).to_numpy()
    return table.assign(log_p=_log_pvalues(z, counts)).astype({"lead": int})


def _log_pvalues(z: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of the largest of `counts` deviates, by Šidák's bound, which holds under any linkage."""
    single = np.log(2) + special.log_ndtr(-np.abs(z))
    with np.errstate(divide="ignore"):
        moderate = np.log(-np.expm1(counts * np.log1p(-np.minimum(np.exp(single), 1))))
    return np.where(single < -30, single + np.log(counts), moderate)


def _with_signals(
    blocks: list[Block], numbers: np.ndarray, signals: pd.Series, room: int
) -> list[Block]:
    """The blocks at `numbers`, each to be tested given the others' nearest and strongest signals.

    `signals` has their strengths, by the genome's row.
    """
    rows = signals.index.to_numpy()
    order = np.argsort([block.rows[0] for block in blocks])
    homes = order[np.searchsorted([blocks[k].rows[0] for k in order], rows, side="right") - 1]
    chromosomes, widened = np.array([blocks[home].chromosome for home in homes]), []
    for number in numbers:
        block = blocks[number]
        distances = np.where(chromosomes == block.chromosome, np.abs(homes - number), 10_000)
        priority = (homes != number) * signals.to_numpy() ** 2 / (1 + distances)
        best = np.argsort(-priority, kind="stable")[: min(room, _MOST_OTHER_SIGNALS)]
        flanks = np.union1d(block.flanks, rows[best[priority[best] > 0]])
        widened.append(replace(block, flanks=flanks))
    return widened


def _second_pass(cohort: Cohort, run: BlockRun) -> Arrays:
    """One block's lead with its full estimate, and the `low` and `high` rows of its signal."""
    (block,), calls = run.blocks, held(run.calls)
    rows, given = run.places(block.rows), run.places(block.flanks).tolist()
    marginals = Marginals(cohort, calls, given)
    plain = np.abs(deviates(marginals.parts(rows, given))) * block.usable
    best = np.flatnonzero(block.usable)[plain[block.usable].argmax()]
    strongest: Arrays = {}
    # The full variance is at least about the plain one, so a weaker variant seldom wins.
    for place in [best, *np.argsort(-plain, kind="stable")[1:_SHORTLIST]]:
        if strongest and plain[place] <= 1.1 * abs(np.nan_to_num(strongest["z"][0])):
            break
        fits = Fits.build(cohort, calls[np.r_[rows[place], given].astype(int)])
        own = estimate(fits, np.array([0]), strong_snps(fits, skipped=1))
        if not strongest or abs(own["z"][0]) > np.nan_to_num(abs(strongest["z"][0])):
            best, strongest = place, own

    low, high = 0, len(rows) - 1
    if _log_pvalues(np.nan_to_num(strongest["z"]), block.usable.sum()) < np.log(_NARROWED):
        scale = min(1.0, abs(strongest["z"][0]) / plain[best])
        low, high = _narrow(marginals, rows, given, int(best), scale)
    places = {"lead": best, "low": low, "high": high}
    return strongest | {name: block.rows[[place]] for name, place in places.items()}


def _narrow(
    marginals: Marginals, rows: np.ndarray, given: list[int], lead: int, scale: float
) -> tuple[int, int]:
    """The first and last place in `rows` of the narrowest run that still holds the block's signal.

    `scale` corrects the plain deviates.
    """
    low, high = _run_about(marginals, rows, given, lead, scale)
    bar, signals = -special.ndtri(_FURTHER_LEVEL / 2 / len(rows)), [int(rows[lead])]
    while len(signals) < _MOST_OWN_SIGNALS and high - low + 1 < len(rows):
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
