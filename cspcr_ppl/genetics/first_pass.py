"""The pass over the whole genome: every SNP, every block and every marginal effect.

A piece is a run of blocks. Its variants are decoded once, with a margin of representatives on each
side, and all three kinds of result share their products.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.blocks import Block
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.files.dosages import Dosages, held
from cspcr_ppl.genetics.loci import Locus
from cspcr_ppl.genetics.marginals import marginal_effects
from cspcr_ppl.genetics.products import Products
from cspcr_ppl.genetics.signals import Signal
from cspcr_ppl.genetics.structure import excess_variance
from cspcr_ppl.genetics.windows import Window, WindowTest

_MOST_LEADERS, _MOST_VARIANTS = 600, 4000  # A piece ends with the block that passes either.
_LABELS = {"CHROM": str, "POS": int, "ID": str, "REF": str, "ALT": str}

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Stretch:
    """One piece. Its windows and blocks name variants by their places in `rows`, of the genome."""

    rows: np.ndarray
    dosages: Dosages
    windows: list[Window]
    blocks: list[Block]
    labels: Arrays


class Stretches(Mapping[str, Stretch]):
    """The pieces of a scan, each selected from the files only when it is about to be read."""

    def __init__(
        self,
        variants: pd.DataFrame,
        blocks: list[Block],
        dosages: Dosages,
        width: int,
        cohort: Cohort,
        notes: list[str],
    ) -> None:
        self._dosages, self._stored = dosages, variants[variants["INFORMATIVE"]]
        self._leader_of = variants["LEADER"].to_numpy()
        self._sizes = np.bincount(self._leader_of[self._leader_of >= 0])
        # For each chromosome: its rows, its representatives, and how many lie beside a window.
        self._chromosomes: list[tuple[np.ndarray, np.ndarray, int]] = []
        room = cohort.room // 2  # The SNPs of a window may use up half the degrees of freedom.
        for _, own in self._stored.groupby("CHROMOSOME"):
            rows = own.index.to_numpy()
            leaders = rows[self._leader_of[rows] == rows]
            side = room // 3 if min(len(leaders), 3 * width) > room else width
            self._chromosomes.append((rows, leaders, side))
        if any(side != width for *_, side in self._chromosomes):
            notes.append(
                f"There are too few people for a window of {width}, so each SNP is tested given "
                f"at least {room // 3} representatives on each side."
            )
        self._runs = {str(k): run for k, run in enumerate(self._cut(blocks))}

    def _cut(self, blocks: list[Block]) -> Iterator[list[Block]]:
        """Runs that can be held in memory, margins and all, unless one window is too much."""
        run: list[Block] = []
        leaders = variants = 0
        for block in blocks:
            side = self._chromosomes[block.chromosome][2]
            with_margins = variants * (1 + 2 * side / max(leaders, 1)) + len(block.rows)
            is_full = leaders >= _MOST_LEADERS or variants >= _MOST_VARIANTS
            is_full |= leaders >= side and with_margins > self._dosages.most_held
            if run and (is_full or block.chromosome != run[0].chromosome):
                yield run
                run, leaders, variants = [], 0, 0
            run.append(block)
            leaders += int(np.sum(self._leader_of[block.rows] == block.rows))
            variants += len(block.rows)
        yield run

    def __getitem__(self, key: str) -> Stretch:
        blocks = self._runs[key]
        stored, leaders, side = self._chromosomes[blocks[0].chromosome]
        start, stop = leaders.searchsorted([blocks[0].rows[0], blocks[-1].rows[-1] + 1])
        # A window also holds the untested variants as far as the next representatives.
        bounds = np.r_[-1, leaders, stored[-1] + 1]
        low, high = max(0, start - side), min(len(leaders), stop + side)
        rows = stored[slice(*stored.searchsorted([bounds[low] + 1, bounds[high + 1]]))]
        windows = []
        for first in range(start, stop, side):
            last = min(first + side, stop)
            low, high = max(0, first - side), min(len(leaders), last + side)
            ends = rows.searchsorted([bounds[low] + 1, bounds[high + 1]])
            own, tested = np.arange(*ends), leaders[first:last]
            windows.append(
                Window(
                    int(tested[0]),
                    own,
                    rows.searchsorted(leaders[low:high]),
                    np.arange(first, last) - low,
                    pd.Index(tested).get_indexer(self._leader_of[rows]),
                    self._sizes[tested] - 1,
                )
            )
        labels = self._stored.loc[rows, list(_LABELS)]
        return Stretch(
            rows,
            self._dosages.select(rows),
            windows,
            [block.within(rows) for block in blocks],
            {name: np.array(labels[name].tolist(), kind) for name, kind in _LABELS.items()},
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def identity(self) -> tuple[Any, ...]:
        """All that the results depend on, without the genotypes themselves."""
        columns = [*_LABELS, "LEADER", "CHECKSUM"]
        return self._runs, self._chromosomes, self._stored[columns]


def first_pass(test: WindowTest, stretch: Stretch) -> Arrays:
    """Variants are named by their rows in the genome.

    The SNPs' estimates come after capitalised columns that let a checkpoint be read alone. The
    other results have a prefix, which `part` takes off.
    """
    cohort, rows, blocks = test.cohort, stretch.rows, stretch.blocks
    leaders = np.unique(np.concatenate([window.leaders for window in stretch.windows]))
    products = Products(cohort, held(stretch.dosages, leaders))
    for window in stretch.windows:  # In this order, no product is computed twice.
        products.between(window.leaders, window.leaders)
    loci = [Locus.of(products, block) for block in blocks]
    signals = [signal for locus in loci for signal in locus.signals]

    tests = [test(products, window, [s.row for s in signals]) for window in stretch.windows]
    snps = {name: np.concatenate([own[name] for own in tests]) for name in tests[0]}
    named = {name: values[snps["row"]] for name, values in stretch.labels.items()}
    named |= {"BETA": snps["effect"] * cohort.y_scale, "SE": snps["error"] * cohort.y_scale}
    snps |= {"row": rows[snps["row"]], "added": np.unique(rows[snps["added"]])}

    first = pd.DataFrame([locus.first_result() for locus in loci])
    first["lead"] = rows[first["lead"]]
    usable = np.concatenate([block.rows[block.usable] for block in blocks])
    parts = {
        "block": {str(name): values.to_numpy() for name, values in first.items()},
        "marginal": marginal_effects(products, usable) | {"row": rows[usable]},
        "signal": _packed(signals, rows),
        "structure": excess_variance(products, snps_of(stretch)) | {"row": rows[snps_of(stretch)]},
    }
    return named | snps | prefixed(parts)


def snps_of(stretch: Stretch) -> np.ndarray:
    return np.concatenate([window.leaders[window.tested] for window in stretch.windows])


def prefixed(parts: Mapping[str, Arrays]) -> Arrays:
    return {f"{kind} {name}": own[name] for kind, own in parts.items() for name in own}


def part(pieces: list[Arrays], kind: str) -> pd.DataFrame:
    """The pieces' results of one kind. Those of the SNPs have the kind ""."""

    def own(piece: Arrays) -> Arrays:
        names = [name for name in piece if name.rpartition(" ")[0] == kind and name != "added"]
        return {name.rpartition(" ")[2]: piece[name] for name in names if not name.isupper()}

    return pd.concat([pd.DataFrame(own(piece)) for piece in pieces] or [pd.DataFrame()])


def _packed(signals: list[Signal], rows: np.ndarray) -> Arrays:
    """A value for each rival of each signal."""
    counts = [len(signal.rivals) for signal in signals]
    return {
        "row": rows[np.repeat([signal.row for signal in signals], counts).astype(int)],
        "strength": np.repeat([signal.strength for signal in signals], counts).astype(float),
        "rival": rows[np.array([row for s in signals for row in s.rivals], int)],
        "chance": np.array([chance for s in signals for chance in s.chances], float),
    }


def signals_of(pieces: list[Arrays]) -> list[Signal]:
    return [
        Signal(
            int(own["row"].iloc[0]),
            own["strength"].iloc[0],
            *map(np.array, (own["rival"], own["chance"])),
        )
        for _, own in part(pieces, "signal").groupby("row")
    ]
