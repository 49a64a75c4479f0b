import gzip
import hashlib

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl.genetics import writing
from tests.genetics.support import run, study, subset, tool


@pytest.fixture(scope="module")
def result():
    """Its chromosomes are spelt in two ways, and one variant has no place."""
    genotypes, frame = study()
    names = ["0", *["chr2"] * 14, *np.repeat(["XY", "X", "XY"], 5)]
    positions = [0, *range(1, 15), *np.repeat([1000, 5_000_000, 155_000_000], 5) + np.arange(15)]
    source = subset(genotypes, CHROM=names, POS=positions)
    source.variants.loc[11, "ID"] = "rs12"
    target = subset(source, CHROM=[name.removeprefix("chr") for name in names])
    target.variants.loc[5, "ALT"] = "C"
    return run(source, frame, target_genotypes=target)


def test_compressed_output_holds_the_table(result, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_ROWS", 7)
    result.to_tsv(tmp_path / "a.tsv")
    result.to_tsv(tmp_path / "a.tsv.gz")
    content, plain = (tmp_path / "a.tsv.gz").read_bytes(), (tmp_path / "a.tsv").read_bytes()
    assert sorted(gzip.decompress(content).splitlines()) == sorted(plain.splitlines())
    assert content[12:14] == content[-16:-14] == b"BC"


def test_tabix_indexes_both_outputs(result, tmp_path):
    result.to_tsv(table := tmp_path / "a.tsv.gz")
    result.to_gwas_ssf(ssf := tmp_path / "b.tsv.gz")
    for path, region, count in [(table, "chr2:4-6", 4), (table, "XY", 10), (ssf, "23", 15)]:
        tool("tabix", "-f", "-S1", "-s1", "-b2", "-e2", path)
        assert len(tool("tabix", path, region).splitlines()) == count


def test_gwas_ssf(result, tmp_path):
    result.to_gwas_ssf(tmp_path / "a.tsv")
    written = pd.read_csv(tmp_path / "a.tsv", sep="\t", keep_default_na=False)
    row = result.table.set_index("ID").loc["rs12"]
    assert list(written.set_index("rsid").loc["rs12"].items())[:9] == [
        ("chromosome", 2),
        ("base_pair_location", 11),
        ("effect_allele", "G"),
        ("other_allele", "A"),
        ("beta", pytest.approx(row["MARGINAL_BETA"])),
        ("standard_error", pytest.approx(row["MARGINAL_SE"])),
        ("effect_allele_frequency", pytest.approx(row["AF_TARGET"])),
        ("p_value", pytest.approx(row["MARGINAL_P"], rel=1e-6, abs=0)),
        ("variant_id", "2_11_A_G"),
    ]
    assert (len(written), set(written["rsid"])) == (28, {"rs12", "#NA"})


def test_gwas_ssf_has_members_cases_and_its_metadata(tmp_path):
    yaml = pytest.importorskip("yaml")
    genotypes, frame = study()
    genotypes.calls[:, 12] = genotypes.calls[:, 11]
    genotypes.calls[:50, 11] = -1
    name, cases = 'ill: "yes"\n#', frame["y"] > 1
    result = run(genotypes, frame.assign(**{name: cases}), y=name)
    result.to_gwas_ssf(path := tmp_path / "a.tsv.gz", genome_assembly="GRCh38")
    written = pd.read_csv(path, sep="\t")
    assert len(written) == 30 > result.table["P"].notna().sum()
    assert written["n"][[11, 12]].tolist() == [850, 900]
    assert written["n_cases"][[11, 12]].tolist() == [cases[50:].sum(), cases.sum()]
    about = yaml.safe_load((tmp_path / "a.tsv.gz-meta.yaml").read_text())
    assert about["data_file_md5sum"] == hashlib.md5(path.read_bytes()).hexdigest()
    assert (about["trait_description"], about["genome_assembly"]) == ([name], "GRCh38")
    assert about["samples"][0]["case_count"] == cases.sum()


@pytest.mark.parametrize("name", ["a.tsv", "a.tsv.gz"])
def test_an_id_is_never_written_as_a_formula(name, tmp_path):
    genotypes, frame = study()
    genotypes.variants["ID"] = "=" + genotypes.variants["ID"]
    result = run(genotypes, frame)
    result.to_tsv(path := tmp_path / name)
    written = pd.read_csv(path, sep="\t")
    assert written["ID"].tolist() == ("'" + result.table["ID"]).tolist()
    np.testing.assert_allclose(written["BETA"], result.table["BETA"], rtol=1e-7)
    result.loci_to_tsv(path)
    assert "'=snp" in pd.read_csv(path, sep="\t").to_csv()
