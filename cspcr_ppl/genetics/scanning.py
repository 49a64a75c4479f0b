"""The scan, from files to a table of p-values."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from numbers import Integral, Real
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.alignment import TargetPanel
from cspcr_ppl.genetics.clusters import CallFile, VariantCalls, sift
from cspcr_ppl.genetics.cohort import Cohort, join
from cspcr_ppl.genetics.genotypes import Genotypes, chromosome_key
from cspcr_ppl.genetics.readers import GenotypeSource, read_blocks
from cspcr_ppl.genetics.result import CORRECTIONS, ScanResult, assemble
from cspcr_ppl.genetics.windows import Window, WindowTest
from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.runtime.version import VERSION
from cspcr_ppl.tables.reading import read_table

_X_MODELS = ("regression", "hmm")
_MAX_WINDOW = 500
_LABELS = {"CHROM": str, "POS": int, "ID": str, "REF": str, "ALT": str}

# A window, and the labels of the variant in each of its rows.
_Task = tuple[Window, dict[str, np.ndarray]]


def scan(
    genotypes: GenotypeSource,
    phenotypes: pd.DataFrame | str | os.PathLike[str],
    *,
    id: str,
    population: str,
    target: Any,
    y: str,
    v: str | Sequence[str] | None = None,
    z: str | Sequence[str] | None = None,
    target_genotypes: GenotypeSource | None = None,
    same_strand: bool = False,
    region: str | None = None,
    maf: float = 0.05,
    max_missing: float = 0.1,
    r2: float = 0.5,
    window: int = 50,
    x_model: str = "regression",
    correction: str = "bh",
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: Progress = True,
    rng: Any = 0,
) -> ScanResult:
    """Test which SNPs matter for a trait in the target population, given the SNPs near them.

    Parameters
    ----------
    genotypes : path or Genotypes
        A VCF, BCF or PLINK 1 file, sorted by chromosome and position.
    phenotypes : DataFrame or path
        A row for each person of both populations.
    id, population, y : str
        The columns with the sample ID, the population and the trait, which is numeric or binary.
        Only the source needs the trait.
    target : value
        The target's value of `population`. Everyone else is the source, and the scan adjusts for
        the source's groups in that column.
    v, z : str or sequence of str, optional
        The surrogates (biomarkers) and the covariates. Both populations need them.
    target_genotypes : path or Genotypes, optional
        The target's genotypes, if they are in another file of the same genome build.
    same_strand : bool
        The two files use one strand, so A/T and C/G SNPs need not be skipped.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`.
    maf, max_missing : float
        The least minor allele frequency and the greatest share of missing calls, in each
        population.
    r2 : float
        A variant with at least this r² to an earlier representative, in the source, joins its
        cluster and is not tested.
    window : int
        Each representative is tested given at least this many on each side. It is lowered if
        there are too few people.
    x_model : {"regression", "hmm"}
        The law of a SNP given its neighbours.
    correction : {"bh", "by", "bonferroni"}
        What the column `Q` holds.
    checkpoint : path, optional
        A folder for finished blocks, from which an interrupted scan resumes. `read_checkpoint`
        opens it.
    n_jobs : int, optional
        Worker processes, as in joblib. For a Dask cluster, call the scan inside
        `joblib.parallel_config(backend="dask")`.
    progress : bool or callable
        True shows a bar on a terminal. A callable gets (finished, total) blocks.
    rng : int or Generator
        Starts the HMM's fit. The default model draws nothing.

    Returns
    -------
    ScanResult
    """
    _check_options(maf, max_missing, r2, window, x_model, correction)
    seed = as_seed(rng)
    if not isinstance(phenotypes, pd.DataFrame):
        phenotypes = read_table(phenotypes, text_columns=[id])
    samples, blocks = _open(genotypes, region)
    target_samples, target_blocks = None, None
    if target_genotypes is not None:
        target_samples, target_blocks = _open(target_genotypes, region)
    roles = {"id": id, "population": population, "target": target, "y": y}
    cohort, excluded, notes = join(
        phenotypes, samples, target_samples, **roles, v=_names(v), z=_names(z)
    )
    n_source, n_target = len(cohort.source.rows), len(cohort.target.rows)

    with TemporaryFile() as scratch, TemporaryFile() as target_scratch:
        store = CallFile(scratch, n_source + n_target)
        aligned, panel = _align(cohort, blocks, target_blocks, target_scratch, same_strand)
        variants = sift(aligned, store, n_source, maf=maf, r2=r2, max_missing=max_missing)
        if panel is not None:
            variants = pd.concat([variants, panel.unmatched()], ignore_index=True)
            variants[["LEADER", "SLOT"]] = variants[["LEADER", "SLOT"]].fillna(-1).astype(int)
            notes.append(panel.note())
        windows = _Windows(variants, store, window, cohort, notes)
        test = WindowTest(cohort, x_model, r2, seed if x_model == "hmm" else 0)
        pieces = run_pieces(
            partial(_test_window, test),
            windows,
            identity="" if checkpoint is None else digest((VERSION, vars(test), windows.digests())),
            checkpoint=checkpoint,
            n_jobs=n_jobs,
            progress=progress,
            description="Testing blocks of SNPs",
            uses_jax=False,
            kind="scan",
        )
    estimates, added = windows.collect(pieces)
    result = assemble(variants, estimates, added, cohort, correction, excluded, notes)
    for concern in result.warnings:
        warnings.warn(concern, ReliabilityWarning, stacklevel=2)
    return result


def _test_window(test: WindowTest, task: _Task) -> dict[str, np.ndarray]:
    """The window's estimates, after capitalised columns that let a checkpoint be read alone."""
    window, labels = task
    found, scale = test(window), test.cohort.y_scale
    named = {name: values[found["row"]] for name, values in labels.items()}
    return named | {"BETA": found["effect"] * scale, "SE": found["error"] * scale} | found


def _check_options(
    maf: Any, max_missing: Any, r2: Any, window: Any, x_model: Any, correction: Any
) -> None:
    for name, value, low, high in [
        ("maf", maf, 0, 0.5),
        ("max_missing", max_missing, 0, 0.5),
        ("r2", r2, 0.01, 1),
    ]:
        if not isinstance(value, Real) or not low <= float(value) <= high:
            raise InputError(f"{name} must be between {low} and {high}, got {value!r}.")
    if not isinstance(window, Integral) or not 1 <= int(window) <= _MAX_WINDOW:
        raise InputError(f"window must be a whole number from 1 to {_MAX_WINDOW}, got {window!r}.")
    for name, value, choices in [
        ("x_model", x_model, _X_MODELS),
        ("correction", correction, CORRECTIONS),
    ]:
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, got {value!r}.")


def _names(columns: str | Sequence[str] | None) -> list[str]:
    return [columns] if isinstance(columns, str) else [] if columns is None else list(columns)


def _open(source: GenotypeSource, region: str | None) -> tuple[np.ndarray, Iterator[Genotypes]]:
    blocks = read_blocks(source, region=region)
    first = next(blocks)
    return first.samples, chain([first], blocks)


def _align(
    cohort: Cohort,
    blocks: Iterable[Genotypes],
    target_blocks: Iterable[Genotypes] | None,
    scratch: IO[bytes],
    same_strand: bool,
) -> tuple[Iterator[VariantCalls], TargetPanel | None]:
    """Blocks of calls for the cohort's source and then its target."""

    def take(blocks: Iterable[Genotypes], rows: np.ndarray) -> Iterator[VariantCalls]:
        return ((block.variants, block.calls.T.take(rows, axis=1)) for block in blocks)

    source, target = cohort.source.rows, cohort.target.rows
    if target_blocks is None:
        return take(blocks, np.r_[source, target]), None
    panel = TargetPanel(take(target_blocks, target), CallFile(scratch, len(target)), same_strand)
    return (panel.align(*block) for block in take(blocks, source)), panel


class _Windows(Mapping[str, _Task]):
    """The blocks of a scan, each read from the scratch file only when it is about to run."""

    def __init__(
        self, variants: pd.DataFrame, store: CallFile, width: int, cohort: Cohort, notes: list[str]
    ) -> None:
        stored = variants[variants["SLOT"] >= 0]
        self._store, self._rows = store, stored.index.to_numpy()
        self._labels = stored[list(_LABELS)]
        self._plans: dict[str, tuple[int, int, np.ndarray, np.ndarray]] = {}
        self._leaders = stored["LEADER"].to_numpy()
        self._sizes = np.bincount(self._leaders[self._leaders >= 0])
        leads = self._leaders == self._rows
        # The SNPs of a window may use up half the degrees of freedom.
        room = min(cohort.spare_people().values()) // 2
        narrowed = False
        for slots in stored.groupby(
            stored["CHROM"].map(chromosome_key), sort=False
        ).indices.values():
            leaders, side = slots[leads[slots]], width
            if min(len(leaders), 3 * width) > room:
                side, narrowed = room // 3, True
            # A window also holds the untested variants as far as the next representatives.
            bounds = np.r_[slots[0] - 1, leaders, slots[-1] + 1]
            for first in range(0, len(leaders), side):
                low, high = max(0, first - side), min(len(leaders), first + 2 * side)
                start, tested = bounds[low] + 1, np.arange(first, min(first + side, high)) - low
                plan = start, bounds[high + 1], leaders[low:high] - start, tested
                self._plans[str(len(self._plans))] = plan
        if narrowed:
            notes.append(
                f"There are too few people for a window of {width}, so each SNP is tested given "
                f"at least {room // 3} representatives on each side."
            )

    def __getitem__(self, key: str) -> _Task:
        start, stop, leaders, tested = self._plans[key]
        rows, calls = self._rows[start + leaders[tested]], self._store.read(start, stop)
        clusters = pd.Index(rows).get_indexer(self._leaders[start:stop])
        window = Window(int(key), calls, leaders, tested, clusters, self._sizes[rows] - 1)
        labels = self._labels.iloc[start:stop]
        return window, {name: np.array(labels[name].tolist(), to) for name, to in _LABELS.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._plans)

    def __len__(self) -> int:
        return len(self._plans)

    def digests(self) -> list[str]:
        return [digest(task) for task in self.values()]

    def collect(self, pieces: dict[str, dict[str, np.ndarray]]) -> tuple[pd.DataFrame, list[int]]:
        """The estimates, indexed by the variant's row, and the untested rows conditioned on."""
        tables, added = [], set()
        for key, (start, *_) in self._plans.items():
            columns = {name: values for name, values in pieces[key].items() if not name.isupper()}
            added.update(self._rows[start + columns.pop("added")].tolist())
            rows = self._rows[start + columns.pop("row")]
            tables.append(pd.DataFrame(columns, index=rows))
        return pd.concat(tables) if tables else pd.DataFrame(), sorted(added)
