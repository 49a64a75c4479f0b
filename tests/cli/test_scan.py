import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from cspcr_ppl import InputError
from cspcr_ppl.cli import main
from cspcr_ppl.cli.scan import scan
from cspcr_ppl.genetics import scanning
from tests.genetics.support import run, study, subset, write_vcf

pytest.importorskip("cyvcf2")
GENOTYPES, FRAME = study(source=400, target=200, snps=21)
GENOTYPES.calls[:, 0] = 0
# IDs that a reader of numbers would spoil.
GENOTYPES.samples = np.array([f"{k:04}" for k in range(600)])
FRAME = FRAME.assign(id=GENOTYPES.samples, age=np.arange(600) % 47, sex=["f", "m"] * 300)


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_vcf(tmp_path / "calls.vcf", GENOTYPES)
    FRAME[:0:-1].to_csv("people.csv", index=False)
    (app := typer.Typer()).command()(scan)
    fixed = "--genotypes calls.vcf --phenotypes people.csv --id id --population group --y y"
    return lambda more: CliRunner().invoke(
        app, f"{fixed} --target target {more}", catch_exceptions=False
    )


def test_the_command_writes_what_python_returns(invoke, tmp_path):
    done = invoke(
        "--v v --z age,sex --out s.tsv --plot s.png --excluded out.tsv --correction by --loci l.tsv"
    )
    assert done.exit_code == 0
    assert "Left out 1 with no phenotypes: '0000'" in done.stdout
    assert "Genomic inflation factor" in done.stdout
    written = pd.read_csv("s.tsv", sep="\t")
    result = run(GENOTYPES, FRAME[1:], z=["age", "sex"], correction="by")
    expected, loci = result.table, pd.read_csv("l.tsv", sep="\t")
    np.testing.assert_allclose(
        loci[["START", "END", "Q"]], result.loci[["START", "END", "Q"]], 1e-6
    )
    assert list(written)[:7] == ["CHROM", "POS", "ID", "REF", "ALT", "P", "Q"]
    np.testing.assert_allclose(written[["P", "Q"]], expected[["P", "Q"]], rtol=1e-6)
    assert written["REASON"][0] == "monomorphic in the source"
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out.tsv").read_text() == "ID\tREASON\n0000\tno phenotypes\n"


def test_covariate_files_missing_codes_and_gwas_ssf(invoke):
    component = np.where(np.arange(600) % 50, np.sin(np.arange(600)), -9)
    pd.DataFrame({"#IID": FRAME["id"], "PC1": component}).to_csv(
        "a.eigenvec", sep="\t", index=False
    )
    for flag, codes in [("", True), ("--no-plink-missing", False)]:
        done = invoke(f"--v v --covariates a.eigenvec --out s.tsv --gwas-ssf ssf.tsv.gz {flag}")
        assert "Adjusted for every column of a.eigenvec: 'PC1'" in done.stdout
        expected = run(GENOTYPES, FRAME.assign(PC1=component)[1:], z="PC1", plink_missing=codes)
        written = pd.read_csv("ssf.tsv.gz", sep="\t")
        np.testing.assert_allclose(
            written["p_value"], expected.table["MARGINAL_P"].dropna(), rtol=1e-6
        )


def test_repeated_genotypes_make_one_scan(invoke, tmp_path):
    write_vcf(tmp_path / "more.vcf", subset(GENOTYPES, CHROM="2"))
    targets = "--target-genotypes more.vcf --target-genotypes calls.vcf"
    invoke(f"--genotypes more.vcf {targets} --out s.tsv")
    tested = pd.read_csv("s.tsv", sep="\t").groupby("CHROM")["P"].count()
    assert tested.to_dict() == {1: 20, 2: 20}


def test_a_librarys_warning_is_not_shown(invoke, monkeypatch, recwarn):
    def join(*arguments, original=scanning.join):
        warnings.warn("a library's remark", FutureWarning, stacklevel=1)
        return original(*arguments)

    monkeypatch.setattr(scanning, "join", join)
    assert invoke("--out s.tsv").exit_code == 0
    assert not recwarn.list


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--out people.csv", "is an input"),
        ("--out absent/s.tsv", "does not exist"),
        ("--out s.tsv --plot s.doc", "--plot must end in"),
        ("--out s.tsv --v ldl", "no column 'ldl'"),
        ("--out s.tsv --gwas-ssf s.tsv", "another output"),
        ("--out s.tsv --maf 0.5", "No variant could be tested"),
        ("--out s.tsv --min-info 30", "min_info must be between"),
        ("--out s.tsv --bgen-ref major", "'first' or 'last'"),
        ("--out s.tsv --sample-file people.csv", "only for .bgen"),
        ("--out s.tsv --region 9", "no variants in the region 9"),
    ],
)
def test_bad_input_writes_nothing(invoke, tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        invoke(more)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["calls.vcf", "people.csv"]


def test_the_module_imports_nothing_heavy():
    code = "import sys, cspcr_ppl.cli.scan; print(sorted({'numpy', 'jax'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_several_files_follow_one_option_with_lists_and_an_assumption(invoke, tmp_path):
    write_vcf(tmp_path / "a.vcf", subset(GENOTYPES, columns=slice(10)))
    write_vcf(tmp_path / "b.vcf", subset(GENOTYPES, columns=slice(10, None)))
    (tmp_path / "snps").write_text("snp4\nsnp12\nsnp20\n")
    (tmp_path / "people").write_text("\n".join(GENOTYPES.samples[100:]))
    command = (
        "scan --genotypes a.vcf b.vcf --phenotypes people.csv --id id --population group --y y "
        "--target target --v v --out s.tsv --extract snps --keep people --assume surrogacy "
        "--gwas-ssf g.tsv --genome-assembly GRCh37"
    )
    done = CliRunner().invoke(main.app, command, catch_exceptions=False)
    assert done.exit_code == 0 and "g.tsv-meta.yaml" in done.stdout
    expected = run(subset(GENOTYPES, columns=[3, 11, 19]), FRAME[100:], assume="surrogacy")
    np.testing.assert_allclose(pd.read_csv("s.tsv", sep="\t")["P"], expected.table["P"], rtol=1e-6)
    assert 'genome_assembly: "GRCh37"' in (tmp_path / "g.tsv-meta.yaml").read_text()
