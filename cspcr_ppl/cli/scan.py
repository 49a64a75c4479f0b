"""`cspcr scan`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cspcr_ppl.cli.common import names, say
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.files import atomic_path, check_destination

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _option(metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def scan(
    genotypes: Annotated[Path, _option("FILE", "VCF, BCF or PLINK .bed file.")],
    phenotypes: Annotated[Path, _option("TABLE", "A row for each person.")],
    id: Annotated[str, _option("COL", "Sample IDs, as in the genotypes.", "--id")],
    population: Annotated[str, _option("COL", "Each person's population.")],
    target: Annotated[str, _option("VALUE", "The target; all others are the source.")],
    y: Annotated[str, _option("COL", "The trait: numeric or binary.", "--y")],
    out: Annotated[Path, _option("FILE.tsv", "The results, a row for each variant.")],
    v: Annotated[list[str] | None, _option("COLS", "Biomarkers, as a,b.", "--v")] = None,
    z: Annotated[list[str] | None, _option("COLS", "Covariates, as a,b.", "--z")] = None,
    target_genotypes: Annotated[
        Path | None, _option("FILE", "The target's genotypes, if in another file.")
    ] = None,
    same_strand: Annotated[
        bool, _option(None, "Both files use one strand: keep A/T and C/G.", "--same-strand")
    ] = False,
    decimal: Annotated[
        str | None, _option("MARK", "The table's decimal mark, if it is ambiguous.")
    ] = None,
    region: Annotated[str | None, _option("CHR[:FROM-TO]", "Scan only this.")] = None,
    maf: Annotated[float, _option(None, "Least minor allele frequency in each population.")] = 0.05,
    max_missing: Annotated[float, _option(None, "Greatest share of missing calls.")] = 0.1,
    r2: Annotated[float, _option(None, "Cluster SNPs with at least this r².")] = 0.5,
    window: Annotated[int, _option(None, "Neighbours to test given, each side.")] = 50,
    x_model: Annotated[
        str, _option("regression|hmm", "The law of a SNP given its neighbours.")
    ] = "regression",
    correction: Annotated[str, _option("bh|by|bonferroni", "What Q holds.")] = "bh",
    plot: Annotated[
        Path | None, _option("FILE.png", "Manhattan and QQ plots: PNG, PDF or SVG.")
    ] = None,
    excluded: Annotated[Path | None, _option("FILE.tsv", "The people left out, and why.")] = None,
    jobs: Annotated[int, _option(None, "Worker processes; -1 for all cores.")] = 1,
    checkpoint: Annotated[
        Path | None, _option("DIR", "Keep finished blocks here, and resume from them.")
    ] = None,
    seed: Annotated[int, _option(None, "Starts the HMM's fit.")] = 0,
) -> None:
    """Find the SNPs that matter for a trait in a population where it was not measured.

    \b
    Example:
      cspcr scan --genotypes chr1.vcf.gz --phenotypes people.tsv --id sample \\
        --population ancestry --target AFR --y disease --v ldl --z age,sex \\
        --out scan.tsv --plot scan.png
    """
    _check_outputs([out, plot, excluded], [genotypes, phenotypes, target_genotypes])
    if plot is not None and plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot must end in {', '.join(_PLOT_FORMATS)}, got {plot.name}.")

    from cspcr_ppl import genetics
    from cspcr_ppl.tables.reading import read_table

    table = read_table(phenotypes, decimal=decimal, text_columns=[id])
    if sys.stderr.isatty():
        say("Reading and clustering the variants…", error=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The summary prints them.
        result = genetics.scan(
            genotypes,
            table,
            id=id,
            population=population,
            target=target,
            y=y,
            v=names(v),
            z=names(z),
            target_genotypes=target_genotypes,
            same_strand=same_strand,
            region=region,
            maf=maf,
            max_missing=max_missing,
            r2=r2,
            window=window,
            x_model=x_model,
            correction=correction,
            checkpoint=checkpoint,
            n_jobs=jobs,
            rng=seed,
        )
    result.to_tsv(out)
    if excluded is not None:
        with atomic_path(excluded) as scratch:
            result.excluded.to_csv(scratch, sep="\t", index=False)
    say(result.summary())
    if plot is not None:
        with atomic_path(plot) as scratch:
            result.plot().savefig(scratch, dpi=200)
    say("\nWrote " + ", ".join(str(path) for path in (out, plot, excluded) if path))


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or is already in use."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if check_destination(path).resolve() in taken:
            raise InputError(f"{path} is an input or another output; give a new name to write.")
        taken.add(path.resolve())
