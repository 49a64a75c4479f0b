"""The scan, from files to a table of p-values."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.frames import as_pandas
from cspcr_ppl.genetics.blocks import cut_blocks
from cspcr_ppl.genetics.cohort import Cohort, join
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.files.opening import GenotypeSource, Opener
from cspcr_ppl.genetics.genome import index_genome
from cspcr_ppl.genetics.leaders import find_leaders
from cspcr_ppl.genetics.loci import BlockRun, BlockRuns, finish_loci, first_pass
from cspcr_ppl.genetics.phenotypes import TableSource, gather
from cspcr_ppl.genetics.quality_control import Filters, check_variants
from cspcr_ppl.genetics.result import CORRECTIONS, ScanResult, assemble, nothing_tested
from cspcr_ppl.genetics.windows import Window, WindowTest
from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.runtime.version import VERSION

_X_MODELS = ("regression", "hmm")
_MAX_WINDOW = 500
_MOST_FLANK = 15  # representatives on each side of a block
_LABELS = {"CHROM": str, "POS": int, "ID": str, "REF": str, "ALT": str}

# A window, and the labels of the variant in each of its rows.
_Task = tuple[Window, dict[str, np.ndarray]]


def scan(
    genotypes: GenotypeSource | Sequence[GenotypeSource],
    phenotypes: TableSource,
    *,
    id: str = "IID",
    population: str,
    target: Any,
    y: str,
    v: str | Sequence[str] | None = None,
    z: str | Sequence[str] | None = None,
    cluster: str | None = None,
    covariates: TableSource | Sequence[TableSource] | None = None,
    plink_missing: bool = True,
    target_genotypes: GenotypeSource | Sequence[GenotypeSource] | None = None,
    same_strand: bool = False,
    sample_file: str | os.PathLike[str] | None = None,
    bgen_ref: str | None = None,
    region: str | None = None,
    maf: float = 0.05,
    max_missing: float = 0.1,
    min_info: float = 0.3,
    r2: float = 0.5,
    window: int = 50,
    x_model: str = "regression",
    correction: str = "bh",
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: Progress = True,
    rng: Any = 0,
) -> ScanResult:
    """Find the loci that matter for a trait in the target population, and test each SNP too.

    Parameters
    ----------
    genotypes : path or Genotypes, or a list of them
        VCF, BCF, PLINK 1, PLINK 2 or BGEN, sorted by chromosome and position. Several files hold
        other variants of the same people, such as a chromosome each.
    phenotypes : DataFrame or path
        A row for each person of both populations. PLINK's files need no header.
    id : str, default "IID"
        The column with the sample ID. A column `FID` tells apart people who share one.
    population, y : str
        The columns with the population and the trait, which is numeric or binary. Only the source
        needs the trait.
    target : value
        The target's value of `population`. Everyone else is the source, and the scan adjusts for
        the source's groups in that column.
    v, z : str or sequence of str, optional
        The surrogates (biomarkers) and the covariates. Both populations need them.
    cluster : str, optional
        The column of each person's family, such as "FID". Relatives may be in both populations.
    covariates : DataFrame or path, or a list of them, optional
        More columns for the same people, such as an .eigenvec file. If no column of a table is
        named above, all of them join `z`.
    plink_missing : bool, default True
        Read −9 as missing, and 0 too in a trait or a `SEX` that is otherwise 1 or 2.
    target_genotypes : path or Genotypes, or a list of them, optional
        The target's genotypes, if they are in other files of the same genome build.
    same_strand : bool
        The two files use one strand, so A/T and C/G SNPs need not be skipped.
    sample_file : path, optional
        The .sample file of the BGEN files in `genotypes`, if each has none under its own name.
    bgen_ref : {"first", "last"}, optional
        Which of a BGEN file's alleles is REF. By default, the one that is mostly the commoner.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`.
    maf, max_missing : float
        The least minor allele frequency and the greatest share of missing calls, in each
        population.
    min_info : float
        The least imputation quality: both what the file states, and the r² of the dosages in each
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

    Raises
    ------
    InputError
        If an input is unusable, or no variant can be tested.
    """
    _check_options(maf, max_missing, min_info, r2, window, x_model, correction)
    seed = as_seed(rng)
    notes: list[str] = []
    table = gather(
        phenotypes,
        _listed(covariates),
        id=id,
        population=population,
        target=target,
        y=y,
        v=_listed(v),
        z=_listed(z),
        cluster=cluster,
        plink_missing=plink_missing,
        notes=notes,
    )
    files, target_files = Opener(region, sample_file, bgen_ref).open_all(genotypes), []
    if target_genotypes is not None:
        target_files = Opener(region, None, bgen_ref).open_all(target_genotypes)
    notes += [note for file in (*files, *target_files) for note in file.notes]
    cohort, excluded = join(
        table, [file.people for file in files], [file.people for file in target_files], notes
    )
    genome = index_genome(cohort, files, target_files, same_strand, notes)

    # A callable counts only the blocks that are tested, which a checkpoint keeps.
    n_source, bar = len(cohort.y), bool(progress) and not callable(progress)
    filters = Filters(maf, max_missing, min_info)
    variants = check_variants(
        genome, n_source, filters, two_files=bool(target_files), n_jobs=n_jobs, progress=bar
    )
    if (variants["REASON"] != "").all():
        raise nothing_tested(variants["REASON"], notes)
    variants = variants.join(
        find_leaders(variants, genome.dosages, n_source, r2, n_jobs=n_jobs, progress=bar)
    )
    spare = min(cohort.spare_people().values())
    blocks = cut_blocks(variants, min(window, _MOST_FLANK, max(spare // 20, 2)))
    runs = BlockRuns(blocks, genome.dosages, together=True)
    windows = _Windows(variants, genome.dosages, window, cohort, notes)
    test = WindowTest(cohort, x_model, r2, seed if x_model == "hmm" else 0)
    pieces = run_pieces(
        partial(_test_piece, test),
        _Pieces(windows, runs),
        identity=""
        if checkpoint is None
        else digest((VERSION, vars(test), windows.identity(), blocks)),
        checkpoint=checkpoint,
        n_jobs=n_jobs,
        progress=progress,
        description="Testing blocks of SNPs",
        uses_jax=False,
        kind="scan",
    )
    first = [pieces[key] for key in runs]
    loci = finish_loci(blocks, first, genome.dosages, cohort, n_jobs=n_jobs, progress=bar)
    if len(genome.unmatched):
        unmatched = genome.unmatched.dropna(axis=1, how="all").assign(LEADER=-1)
        variants = pd.concat([variants, unmatched], ignore_index=True)
    estimates, added = windows.collect(pieces)
    result = assemble(variants, estimates, loci, added, cohort, correction, excluded, notes)
    for concern in result.warnings:
        warnings.warn(concern, ReliabilityWarning, stacklevel=2)
    return result


def _test_piece(test: WindowTest, task: _Task | BlockRun) -> dict[str, np.ndarray]:
    """A window's estimates come after capitalised columns that let a checkpoint be read alone."""
    if isinstance(task, BlockRun):
        return first_pass(test.cohort, task)
    window, labels = task
    estimates, scale = test(window), test.cohort.y_scale
    named = {name: values[estimates["row"]] for name, values in labels.items()}
    return (
        named | {"BETA": estimates["effect"] * scale, "SE": estimates["error"] * scale} | estimates
    )


def _check_options(
    maf: Any, max_missing: Any, min_info: Any, r2: Any, window: Any, x_model: Any, correction: Any
) -> None:
    for name, value, low, high in [
        ("maf", maf, 0, 0.5),
        ("max_missing", max_missing, 0, 0.5),
        ("min_info", min_info, 0, 1),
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


def _listed(given: Any) -> list[Any]:
    """One name, path or frame, or any number of them, as a list."""
    given = as_pandas(given)
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        return [given]
    return [] if given is None else list(given)


class _Pieces(Mapping[str, Any]):
    """The tasks of several lazy mappings, in order."""

    def __init__(self, *parts: Mapping[str, Any]) -> None:
        self._homes = {key: part for part in parts for key in part}

    def __getitem__(self, key: str) -> Any:
        return self._homes[key][key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._homes)

    def __len__(self) -> int:
        return len(self._homes)


class _Windows(Mapping[str, _Task]):
    """The blocks of a scan, each of which its worker reads from the genotype files."""

    def __init__(
        self, variants: pd.DataFrame, dosages: Dosages, width: int, cohort: Cohort, notes: list[str]
    ) -> None:
        stored = variants[variants["INFORMATIVE"]]
        self._checksums = stored["CHECKSUM"].to_numpy()
        self._dosages, self._rows = dosages, stored.index.to_numpy()
        self._labels = stored[list(_LABELS)]
        self._plans: dict[str, tuple[int, int, np.ndarray, np.ndarray]] = {}
        self._leaders = stored["LEADER"].to_numpy()
        self._sizes = np.bincount(self._leaders[self._leaders >= 0])
        leads = self._leaders == self._rows
        # The SNPs of a window may use up half the degrees of freedom.
        room = min(cohort.spare_people().values()) // 2
        narrowed = False
        for slots in stored.groupby("CHROMOSOME").indices.values():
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
        rows = self._rows[start + leaders[tested]]
        calls = self._dosages.select(self._rows[start:stop])
        leader_of = pd.Index(rows).get_indexer(self._leaders[start:stop])
        window = Window(int(key), calls, leaders, tested, leader_of, self._sizes[rows] - 1)
        labels = self._labels.iloc[start:stop]
        return window, {name: np.array(labels[name].tolist(), to) for name, to in _LABELS.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._plans)

    def __len__(self) -> int:
        return len(self._plans)

    def identity(self) -> tuple[Any, ...]:
        """All that the blocks' results depend on, without the genotypes themselves."""
        return self._plans, self._labels, self._leaders, self._checksums

    def collect(self, pieces: dict[str, dict[str, np.ndarray]]) -> tuple[pd.DataFrame, list[int]]:
        """The estimates, indexed by the variant's row, and the untested rows conditioned on."""
        tables, added = [], set()
        for key, (start, *_) in self._plans.items():
            columns = {name: values for name, values in pieces[key].items() if not name.isupper()}
            added.update(self._rows[start + columns.pop("added")].tolist())
            rows = self._rows[start + columns.pop("row")]
            tables.append(pd.DataFrame(columns, index=rows))
        return pd.concat(tables), sorted(added)
