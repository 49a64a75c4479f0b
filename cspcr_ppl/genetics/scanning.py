"""The scan, from files to a table of p-values."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from cspcr_ppl.data.frames import as_pandas
from cspcr_ppl.genetics.assembling import CORRECTIONS, Estimates, Tables, nothing_tested
from cspcr_ppl.genetics.blocks import cut_blocks
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.files.alleles import split_alleles
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.files.opening import GenotypeSource, Opener
from cspcr_ppl.genetics.first_pass import Stretches, first_pass, part, signals_of
from cspcr_ppl.genetics.genome import index_genome
from cspcr_ppl.genetics.joining import join
from cspcr_ppl.genetics.lists import Listed, people_list, variant_list
from cspcr_ppl.genetics.phenotypes import Phenotypes, TableSource, gather
from cspcr_ppl.genetics.quality_control import Filters, survey
from cspcr_ppl.genetics.result import ScanResult
from cspcr_ppl.genetics.second_pass import Revisits, final_blocks, final_marginals, second_pass
from cspcr_ppl.genetics.structure import structure_warnings
from cspcr_ppl.genetics.windows import WindowTest
from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.digest import digest
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.limits import ASSUMPTIONS
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.runtime.version import VERSION

_X_MODELS = ("regression", "hmm")
_MAX_WINDOW = 500
_MOST_FLANK = 15  # representatives on each side of a block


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
    assume: str = "same_outcome",
    region: str | None = None,
    extract: Listed | None = None,
    keep: Listed | None = None,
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
        The columns with the population and the trait, which is numeric or binary. By default, only
        the source needs the trait.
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
    assume : {"same_outcome", "surrogacy", "nothing"}
        By default the trait follows the genotypes, Z and V alike in both populations. With
        "surrogacy", variants act on it only through V, so those that the source lacks are tested
        too. With "nothing", the target's people who have the trait decide the result.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`.
    extract, keep : path or list of str, optional
        The only variants to use, and the only people: PLINK's list files, or their IDs.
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
    _check_assumption(assume, _listed(v), x_model)
    seed = as_seed(rng)
    ids = None if extract is None else variant_list(extract)
    people = None if keep is None else people_list(keep)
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
        uses_target=assume == "nothing",
        notes=notes,
    )
    files, target_files = Opener(region, sample_file, bgen_ref).open_all(genotypes), []
    if target_genotypes is not None:
        target_files = Opener(region, None, bgen_ref).open_all(target_genotypes)
    files, target_files = ([*map(split_alleles, own)] for own in (files, target_files))
    notes += [note for file in (*files, *target_files) for note in file.notes]
    names = [file.people for file in files], [file.people for file in target_files]
    cohort, excluded = join(table, *names, notes, assume, people)
    genome = index_genome(cohort, files, target_files, same_strand, notes, ids)

    # A callable counts only the first pass, whose size is known from the start.
    bar, filters = (
        bool(progress) and not callable(progress),
        Filters(maf, max_missing, min_info, r2),
    )
    variants = survey(genome, cohort, filters, notes, n_jobs=n_jobs, progress=bar)
    if (variants["REASON"] != "").all():
        raise nothing_tested(variants["REASON"], notes)
    dosages = replace(genome.dosages, whole=bool(variants["WHOLE"].all()))
    test = WindowTest(cohort, x_model, r2, seed if x_model == "hmm" else 0)
    estimates, concerns = _estimate(
        test, variants, dosages, window, notes, checkpoint, n_jobs, progress
    )
    if len(genome.unmatched):
        unmatched = genome.unmatched.dropna(axis=1, how="all").assign(LEADER=-1)
        variants = pd.concat([variants, unmatched], ignore_index=True)
    tables = Tables(variants, estimates, cohort, correction, notes)
    result = ScanResult(
        tables.table,
        tables.inflation,
        cohort.n_source,
        len(cohort.target.rows),
        excluded,
        tuple(dict.fromkeys(tables.notes)),
        (*tables.warnings, *concerns),
        tables.loci,
        _metadata(table, cohort, str(target), maf),
    )
    for concern in result.warnings:
        warnings.warn(concern, ReliabilityWarning, stacklevel=2)
    return result


def _estimate(
    test: WindowTest,
    variants: pd.DataFrame,
    dosages: Dosages,
    window: int,
    notes: list[str],
    checkpoint: str | os.PathLike[str] | None,
    n_jobs: int | None,
    progress: Progress,
) -> tuple[Estimates, list[str]]:
    """Both passes, and any warnings of hidden ancestry."""
    cohort = test.cohort
    blocks = cut_blocks(variants, min(window, _MOST_FLANK, max(cohort.room // 20, 2)))
    stretches = Stretches(variants, blocks, dosages, window, cohort, notes)
    identity = "" if checkpoint is None else digest((VERSION, vars(test), stretches.identity()))
    run = partial(run_pieces, identity=identity, n_jobs=n_jobs, uses_jax=False)
    pieces = run(
        partial(first_pass, test),
        stretches,
        checkpoint=checkpoint,
        progress=progress,
        description="Testing the variants",
        kind="scan",
    )
    first = list(pieces.values())
    plain = part(first, "block")
    pieces = run(
        partial(second_pass, cohort),
        Revisits(blocks, plain["promising"].to_numpy() > 0, signals_of(first), dosages, cohort),
        checkpoint=None if checkpoint is None else Path(checkpoint) / "loci",
        progress=bool(progress) and not callable(progress),
        description="Narrowing the loci",
    )
    second = list(pieces.values())
    estimates = Estimates(
        part(first, "").set_index("row"),
        final_marginals(first, second),
        final_blocks(blocks, plain, second),
        sorted({row for piece in first for row in piece["added"].tolist()}),
    )
    return estimates, structure_warnings(part(first, "structure"), variants, cohort)


def _metadata(table: Phenotypes, cohort: Cohort, target: str, maf: float) -> dict[str, Any]:
    n, cases = len(cohort.y), int(cohort.y.sum())
    sample: dict[str, Any] = {"sample_size": n, "case_control_study": cohort.binary}
    if cohort.binary:
        sample |= {"case_count": cases, "control_count": n - cases}
    surrogates = ", ".join(str(column.name) for column in table.v) or "none"
    return {
        "trait_description": [str(table.y.name)],
        "samples": [sample],
        "adjusted_covariates": [str(column.name) for column in table.z],
        "minor_allele_freq_lower_limit": float(maf),
        "author_notes": f"Marginal effects in the target population {target} "
        f"({len(cohort.target.rows)} people), estimated from {n} people with the trait. "
        f"Assumption: {cohort.assume}. Surrogates: {surrogates}."
        + (" Beta is a difference in risk, and not a log odds ratio." if cohort.binary else ""),
    }


def _check_assumption(assume: Any, v: list[Any], x_model: str) -> None:
    if assume not in ASSUMPTIONS:
        raise InputError(f"assume must be one of {', '.join(ASSUMPTIONS)}, got {assume!r}.")
    if assume == "surrogacy" and not v:
        raise InputError(
            "assume='surrogacy' says that variants act only through V, so it needs `v`."
        )
    if assume == "surrogacy" and x_model == "hmm":
        raise InputError("assume='surrogacy' cannot go with x_model='hmm'. Leave out `x_model`.")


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
