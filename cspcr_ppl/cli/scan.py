"""`cspcr scan`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cspcr_ppl.cli.common import check_outputs, check_plot_name, names, say
from cspcr_ppl.cli.test import AssumeChoice
from cspcr_ppl.runtime.files import atomic_path


def _option(metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def scan(
    genotypes: Annotated[
        list[Path], _option("FILE", "VCF, BCF, .bed, .pgen or .bgen; several may follow.")
    ],
    phenotypes: Annotated[Path, _option("TABLE", "A row for each person.")],
    population: Annotated[str, _option("COL", "Each person's population.")],
    target: Annotated[str, _option("VALUE", "The target; all others are the source.")],
    y: Annotated[str, _option("COL", "The trait: numeric or binary.", "--y")],
    out: Annotated[Path, _option("FILE.tsv", "The results, a row for each variant.")],
    id: Annotated[str, _option("COL", "Sample IDs, as in the genotypes.", "--id")] = "IID",
    v: Annotated[list[str] | None, _option("COLS", "Biomarkers, as a,b.", "--v")] = None,
    z: Annotated[list[str] | None, _option("COLS", "Covariates, as a,b.", "--z")] = None,
    cluster: Annotated[str | None, _option("COL", "Each person's family, such as FID.")] = None,
    loci: Annotated[Path | None, _option("FILE.tsv", "The loci, a row for each block.")] = None,
    covariates: Annotated[
        list[Path] | None,
        _option("TABLE", "More columns, such as an .eigenvec; all join Z unless some are named."),
    ] = None,
    plink_missing: Annotated[
        bool, _option(None, "Read -9 as missing, and 0 in a trait of 1 and 2.")
    ] = True,
    target_genotypes: Annotated[
        list[Path] | None, _option("FILE", "The target's genotypes, if in other files.")
    ] = None,
    same_strand: Annotated[
        bool, _option(None, "Both files use one strand: keep A/T and C/G.", "--same-strand")
    ] = False,
    sample_file: Annotated[
        Path | None, _option("FILE.sample", "The people of the BGEN files in --genotypes.")
    ] = None,
    bgen_ref: Annotated[
        str | None, _option("first|last", "BGEN's REF allele; by default, the commoner.")
    ] = None,
    decimal: Annotated[
        str | None, _option("MARK", "The tables' decimal mark, if it is ambiguous.")
    ] = None,
    region: Annotated[str | None, _option("CHR[:FROM-TO]", "Scan only this.")] = None,
    extract: Annotated[
        Path | None, _option("FILE", "Use only the variants with these IDs.")
    ] = None,
    keep: Annotated[Path | None, _option("FILE", "Use only these people: FID IID, or IID.")] = None,
    assume: Annotated[
        AssumeChoice,
        _option(
            None, "Y is alike in both; or SNPs act only through V; or use the target's known Y."
        ),
    ] = AssumeChoice.same_outcome,
    maf: Annotated[float, _option(None, "Least minor allele frequency in each population.")] = 0.05,
    max_missing: Annotated[float, _option(None, "Greatest share of missing calls.")] = 0.1,
    min_info: Annotated[float, _option(None, "Least imputation quality (R2 or INFO).")] = 0.3,
    r2: Annotated[float, _option(None, "Cluster SNPs with at least this r².")] = 0.5,
    window: Annotated[int, _option(None, "Neighbours to test given, each side.")] = 50,
    x_model: Annotated[
        str, _option("regression|hmm", "The law of a SNP given its neighbours.")
    ] = "regression",
    correction: Annotated[str, _option("bh|by|bonferroni", "What Q holds.")] = "bh",
    plot: Annotated[
        Path | None, _option("FILE.png", "Loci, Manhattan and QQ plots: PNG, PDF or SVG.")
    ] = None,
    excluded: Annotated[Path | None, _option("FILE.tsv", "The people left out, and why.")] = None,
    gwas_ssf: Annotated[
        Path | None, _option("FILE.tsv", "Also write the marginal effects as GWAS-SSF.")
    ] = None,
    genome_assembly: Annotated[
        str, _option("NAME", "Such as GRCh38, for the metadata of --gwas-ssf.")
    ] = "NR",
    jobs: Annotated[int, _option(None, "Worker processes; -1 for all cores.")] = 1,
    checkpoint: Annotated[
        Path | None, _option("DIR", "Keep finished blocks here, and resume from them.")
    ] = None,
    seed: Annotated[int, _option(None, "Starts the HMM's fit.")] = 0,
) -> None:
    """Find the loci and SNPs that matter for a trait in a population where it was not measured.

    \b
    Example:
      cspcr scan --genotypes chr1.vcf.gz --phenotypes people.tsv --id sample \\
        --population ancestry --target AFR --y disease --v ldl --z age,sex \\
        --loci loci.tsv --out scan.tsv --plot scan.png
    """
    metadata = gwas_ssf and Path(f"{gwas_ssf}-meta.yaml")
    outputs, covariates = [out, loci, plot, excluded, gwas_ssf, metadata], covariates or []
    genotype_files = [*genotypes, *(target_genotypes or ())]
    check_outputs(outputs, [*genotype_files, phenotypes, *covariates, sample_file, extract, keep])
    check_plot_name(plot)

    from cspcr_ppl import genetics
    from cspcr_ppl.genetics.files.people import read_people
    from cspcr_ppl.runtime.writing import write_csv

    # The summary prints the scan's own warnings, and a library's say nothing about the result.
    with warnings.catch_warnings(action="ignore"):
        table = read_people(phenotypes, id, "PHENO", decimal)
        more_tables = [read_people(path, id, "COVAR", decimal) for path in covariates]
        if sys.stderr.isatty():
            say("Indexing the variants…", error=True)
        result = genetics.scan(
            genotypes,
            table,
            id=id,
            population=population,
            target=target,
            y=y,
            v=names(v),
            z=names(z),
            cluster=cluster,
            covariates=more_tables,
            plink_missing=plink_missing,
            target_genotypes=target_genotypes or None,
            same_strand=same_strand,
            sample_file=sample_file,
            bgen_ref=bgen_ref,
            assume=assume.value,
            region=region,
            extract=extract,
            keep=keep,
            maf=maf,
            max_missing=max_missing,
            min_info=min_info,
            r2=r2,
            window=window,
            x_model=x_model,
            correction=correction,
            checkpoint=checkpoint,
            n_jobs=jobs,
            rng=seed,
        )
    result.to_tsv(out)
    if loci is not None:
        result.loci_to_tsv(loci)
    if gwas_ssf is not None:
        result.to_gwas_ssf(gwas_ssf, genome_assembly)
    if excluded is not None:
        write_csv(result.excluded, excluded, sep="\t")
    say(result.summary())
    if plot is not None:
        with atomic_path(plot) as scratch, warnings.catch_warnings(action="ignore"):
            result.plot().savefig(scratch, dpi=200)
    say("\nWrote " + ", ".join(str(path) for path in outputs if path))
