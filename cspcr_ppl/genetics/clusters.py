"""One pass over the variants: filter them, cluster them by LD, and put their calls on disk."""

from collections.abc import Iterable
from typing import IO

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.genotypes import chromosome_key
from cspcr_ppl.runtime.errors import InputError

_BATCH = 512  # This many variants are clustered together.
_REACH = 100  # They may also join this many representatives of earlier batches.
_MIN_COPIES = 20  # An untested variant with fewer minor alleles cannot mislead a test much.

# This is a table of variants, and their calls with shape (variants, people).
VariantCalls = tuple[pd.DataFrame, np.ndarray]


class CallFile:
    """Rows of calls in a scratch file, so that memory does not grow with the genome."""

    def __init__(self, file: IO[bytes], people: int) -> None:
        self._file, self.people, self.count = file, people, 0

    def append(self, calls: np.ndarray) -> None:
        self._file.seek(self.count * self.people)
        self._file.write(calls.tobytes())
        self.count += len(calls)

    def read(self, start: int, stop: int) -> np.ndarray:
        self._file.seek(start * self.people)
        content = self._file.read((stop - start) * self.people)
        return np.frombuffer(content, np.int8).reshape(-1, self.people)


def squared_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """r² of each row of calls in `first` with each in `second`, over the people called in both."""
    # Sums of small integers are exact in float32, whatever the order in which BLAS adds them.
    a, b = (np.maximum(calls, 0).astype(np.float32) for calls in (first, second))
    if min(first.min(), second.min()) < 0:
        in_a, in_b = ((calls >= 0).astype(np.float32) for calls in (first, second))
        sums = [in_a @ in_b.T, a @ in_b.T, a**2 @ in_b.T, in_a @ b.T, in_a @ (b**2).T]
    else:
        sums = [a.shape[1], a.sum(1)[:, None], (a**2).sum(1)[:, None], b.sum(1), (b**2).sum(1)]
    n, sum_a, square_a, sum_b, square_b = (np.asarray(total, float) for total in sums)
    spread = (n * square_a - sum_a**2) * (n * square_b - sum_b**2)
    return (n * (a @ b.T).astype(float) - sum_a * sum_b) ** 2 / np.maximum(spread, 1)


def sift(
    blocks: Iterable[VariantCalls],
    store: CallFile,
    n_source: int,
    *,
    maf: float,
    r2: float,
    max_missing: float,
) -> pd.DataFrame:
    """Return every variant with its frequencies, and the reason if it is filtered out.

    Each block has the source's people first. `LEADER` is the row of the variant's representative,
    or −1, and `SLOT` its row in `store`, or −1 if it is too rare to be worth conditioning on.
    """
    tables, clusterer, order, done = [], _Clusterer(r2), _OrderCheck(), 0
    for variants, calls in blocks:
        chromosomes = order.check(variants)
        table, common = _filter(variants, calls, n_source, maf, max_missing)
        usable = (table["REASON"] == "").to_numpy()
        for row in np.flatnonzero(usable).tolist():
            clusterer.add(chromosomes[row], done + row, calls[row, :n_source].copy())
        stored = usable | common
        tables.append(table.assign(SLOT=np.where(stored, store.count + stored.cumsum() - 1, -1)))
        store.append(calls[stored])
        done += len(table)
    clusterer.flush()
    leaders = [clusterer.leaders.get(row, -1) for row in range(done)]
    return pd.concat(tables, ignore_index=True).assign(LEADER=leaders)


def _filter(
    variants: pd.DataFrame, calls: np.ndarray, n_source: int, maf: float, max_missing: float
) -> tuple[pd.DataFrame, np.ndarray]:
    """The variants with their frequencies and faults, and which are worth conditioning on."""
    table, common = variants.copy(), np.zeros(len(calls), bool)
    faults = {}
    for name, part in (("source", calls[:, :n_source]), ("target", calls[:, n_source:])):
        missing = np.count_nonzero(part < 0, axis=1)
        alleles, alt = 2 * (part.shape[1] - missing), part.sum(1, dtype=np.int64) + missing
        minor = np.minimum(alt, alleles - alt)
        table[f"AF_{name.upper()}"] = alt / np.where(alleles, alleles, np.nan)
        common |= minor >= _MIN_COPIES
        faults[f"too many missing calls in the {name}"] = missing > max_missing * part.shape[1]
        faults[f"monomorphic in the {name}"] = minor == 0
        faults[f"MAF below {maf:g} in the {name}"] = minor / np.maximum(alleles, 1) < maf
    found = np.select(list(faults.values()), list(faults), "")
    table["REASON"] = table["REASON"].where(table["REASON"] != "", found)
    return table, common


class _OrderCheck:
    """Refuses unsorted variants, whose neighbours in the file are not their neighbours in LD."""

    def __init__(self) -> None:
        self._last: tuple[str | None, int] = (None, 0)
        self._seen: set[str] = set()

    def check(self, variants: pd.DataFrame) -> list[str]:
        """Each variant's chromosome, once the block is known to follow the earlier ones."""
        keys = [chromosome_key(name) for name in variants["CHROM"].tolist()]
        for key, position in zip(keys, variants["POS"].abs().tolist(), strict=True):
            last_key, last_position = self._last
            goes_back = position < last_position if key == last_key else key in self._seen
            if goes_back:
                raise InputError(
                    f"Variants must be sorted by chromosome and position, but {key}:{position} "
                    f"comes after {last_key}:{last_position}. Sort them, for example with "
                    "bcftools sort or plink --make-bed."
                )
            self._last = key, position
            self._seen.add(key)
        return keys


class _Clusterer:
    """Picks representatives greedily: next is the variant that best tags those still untagged.

    The choice never looks at the trait, which would spoil the representative's p-value.
    """

    def __init__(self, r2: float) -> None:
        self.leaders: dict[int, int] = {}
        self._r2, self._chromosome = r2, ""
        self._earlier: dict[int, np.ndarray] = {}
        self._waiting: dict[int, np.ndarray] = {}

    def add(self, chromosome: str, row: int, calls: np.ndarray) -> None:
        if chromosome != self._chromosome:
            self.flush()
            self._chromosome, self._earlier = chromosome, {}
        self._waiting[row] = calls
        if len(self._waiting) == _BATCH:
            self.flush()

    def flush(self) -> None:
        """Give each waiting variant a representative, from this batch or a recent one."""
        if not self._waiting:
            return
        pool, n_earlier = self._earlier | self._waiting, len(self._earlier)
        rows, calls = np.array(list(pool)), np.array(list(pool.values()))
        # It has a row for each variant of the pool, and a column for each waiting one.
        ld = squared_correlations(calls, calls[n_earlier:])
        ld[ld < self._r2] = 0
        np.fill_diagonal(ld[n_earlier:], 1)
        untagged, chosen = ~ld[:n_earlier].any(0), list(range(n_earlier))
        gain = ld[n_earlier:, untagged].sum(1)
        while untagged.any():
            # The gain is rounded, so that the first of two identical variants wins.
            chosen.append(n_earlier + int(np.where(untagged, gain.round(9), -1).argmax()))
            tagged = untagged & (ld[chosen[-1]] > 0)
            gain -= ld[n_earlier:, tagged].sum(1)
            untagged &= ~tagged
        chosen.sort()
        tightest = rows[chosen][ld[chosen].argmax(0)]
        self.leaders.update(zip(self._waiting, tightest.tolist(), strict=True))
        self._earlier, self._waiting = {row: pool[row] for row in rows[chosen[-_REACH:]]}, {}
