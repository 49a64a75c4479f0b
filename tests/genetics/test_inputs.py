"""Lists of variants and people, sites with several alleles, probabilities and haploid dosages."""

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl import InputError, genetics
from tests.genetics.support import plink2, run, study, subset, write_records

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
GENOTYPES, FRAME = study(source=300, target=200, snps=20)
IDS = GENOTYPES.samples.tolist()


def test_extract_is_a_scan_of_those_variants_alone(tmp_path):
    (path := tmp_path / "list").write_bytes(b"\xef\xbb\xbfsnp4 snp12\r\n\r\nsnp20\tsnp4\nrs0\n")
    expected = run(subset(GENOTYPES, columns=[3, 11, 19]), FRAME).table
    for extract in (path, ["snp20", "snp4", "snp12", "rs0"]):
        result = run(GENOTYPES, FRAME, extract=extract)
        pd.testing.assert_frame_equal(result.table, expected)
        assert "Left out the 17 variants" in result.summary()
        assert "1 IDs in extract name no variant: 'rs0'" in result.summary()


@pytest.fixture(scope="module")
def every_other():
    return run(GENOTYPES, FRAME[1::2])


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{}"),
        ("#IID SID\n", "{} 0"),
        ("", "0 {}"),
        ("FID IID\n", "0\t{}"),
        ("iid fid\n", "{} 0"),
        ("## made by hand\n#FID IID\n", "0 {}"),
        ("", "0 {} 0 0 1 -9"),
    ],
)
def test_keep_is_a_scan_of_those_people_alone(header, line, every_other, tmp_path):
    kept = [*IDS[::-2], IDS[1], "stranger"]
    (path := tmp_path / "list").write_text(header + "\n".join(map(line.format, kept)))
    result = run(GENOTYPES, FRAME, keep=path)
    pd.testing.assert_frame_equal(result.table, every_other.table)
    assert result.excluded["ID"].tolist() == IDS[::2]
    assert "1 people in keep have no phenotypes: 'stranger'" in result.summary()


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("extract", "rs1 rs2", r"No ID in extract \('rs1', 'rs2'\)"),
        ("extract", "", "it is empty"),
        ("keep", "#FID IID\n", "lists no people"),
        ("keep", "0 p0001\np0002", "Line 2 .* must have FID and IID"),
        ("keep", "p0001\n0 p0002", "Line 2 .* must have one ID"),
        ("keep", "ann\nbo", "No ID in"),
        ("keep", None, "Cannot read"),
    ],
)
def test_bad_lists(option, content, message, tmp_path):
    if content is not None:
        (tmp_path / "list").write_text(content)
    with pytest.raises(InputError, match=message):
        run(GENOTYPES, FRAME, **{option: tmp_path / "list"})


def vcf(path, sites, chromosome="1"):
    """Each site is its ALT, its INFO, its FORMAT and its cells."""
    records = [
        f"{chromosome} {5_000_000 + k} s{k} A {alt} . . {info} {keys} {' '.join(cells)}"
        for k, (alt, info, keys, cells) in enumerate(sites)
    ]
    dosages = '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">'
    return write_records(path, IDS, records, [f"##contig=<ID={chromosome}>", dosages])


@pytest.mark.parametrize("form", ["GT", "DS", "GP", "pgen", "bgen", "phased bgen"])
def test_a_site_is_split_into_its_alleles(form, tmp_path):
    alleles = np.random.default_rng(0).choice(3, (500, 2), p=[0.5, 0.3, 0.2])
    copies = np.column_stack([(alleles == k).sum(axis=1) for k in (1, 2)])
    low, high = np.sort(alleles).T
    chances = np.eye(6, dtype=int)[high * (high + 1) // 2 + low]
    cells = {"DS": copies, "GP": chances}.get(form, alleles).astype(str)
    keys = form if form in ("DS", "GP") else "GT"
    path = vcf(
        tmp_path / "a.vcf", [("C,T", ".", keys, map(("/" if keys == "GT" else ",").join, cells))]
    )
    if form == "pgen":
        plink2("--vcf", path, "--make-pgen", "--out", path := tmp_path / "b")
    elif "bgen" in form:
        phased = form != "bgen"
        chances = np.eye(3)[alleles].reshape(500, 6) if phased else 1.0 * chances
        with pytest.importorskip("bgen").BgenWriter(
            str(path := tmp_path / "a.bgen"), 500, IDS
        ) as f:
            f.add_variant("v", "s0", "1", 5_000_000, list("ACT"), chances, phased=phased)
    variants = pd.DataFrame(
        {"CHROM": "1", "POS": 5_000_000, "ID": "s0", "REF": "A", "ALT": ["C", "T"]}
    )
    expected = run(genetics.Genotypes(copies, IDS, variants), FRAME).table
    pd.testing.assert_frame_equal(run(path, FRAME, bgen_ref="first").table, expected)


def test_each_allele_has_its_own_stated_quality(tmp_path):
    cells = map("/".join, np.random.default_rng(0).choice(list("012"), (500, 2)))
    table = run(vcf(tmp_path / "a.vcf", [("C,T", "DR2=0.1,0.9", "GT", cells)]), FRAME).table
    assert table["REASON"].tolist() == ["imputation quality below 0.3", ""]


@pytest.mark.parametrize(
    ("keys", "cells", "dosages", "reason"),
    [
        ("GP", "0.1,0.6,0.3 1,0,0 .", [1.2, 0, -1], ""),
        ("GT:GP", "0/1:0,0,0 1/1:. 0/1:0.25,0.25,0.5", [1, 2, 1.25], ""),
        ("GT:GP", "1:0.25,0.75 0/1:0,1,0 0:1,0", [1.5, 1, 0], ""),
        ("GP", "0.25,0.75 0.5,0.5 1,0", [1.5, 1, 0], ""),
        ("GP:DS", "0,1,0:0.5 0,1,0:1 0,0,1:2", [0.5, 1, 2], ""),
        ("GP", "3.0103,3.0103,99 99,99,0 0,99,99", [0.5, 2, 0], ""),
        ("GP", "9,9,9 0,1,0 1,0,0", [-1, -1, -1], "GP does not hold the genotypes' probabilities"),
        ("GP", "1 0.5 0", [-1, -1, -1], "GP does not hold the genotypes' probabilities"),
    ],
)
def test_probabilities_give_dosages(keys, cells, dosages, reason, tmp_path):
    record = f"X 9 . A G . . . {keys} {cells}"
    found = genetics.read_genotypes(write_records(tmp_path / "a.vcf", list("abc"), [record]))
    values = found.calls if found.dosages is None else found.dosages
    np.testing.assert_allclose(values[:, 0], dosages, atol=1e-4)
    assert found.variants["REASON"][0] == reason


@pytest.mark.parametrize("form", ["vcf", "pgen", "bgen"])
def test_quality_allows_for_haploid_dosages(form, tmp_path):
    """Everyone is male. Dosages that are shrunk by s towards a half have an r² of s²."""
    alleles = np.random.default_rng(0).integers(2, size=500)
    shrunk = [0.5 + s * (alleles - 0.5) for s in (0.5, 0.625)]
    sites = [("G", ".", "GT:DS", map("{}:{}".format, alleles, dosages)) for dosages in shrunk]
    path = vcf(tmp_path / "a.vcf", sites, "X")
    if form == "pgen":
        (tmp_path / "a.psam").write_text("#IID SEX\n" + "".join(f"{name} 1\n" for name in IDS))
        given = "--vcf", path, "dosage=DS", "--psam", tmp_path / "a.psam"
        plink2(*given, "--make-pgen", "--out", path := tmp_path / "b")
    elif form == "bgen":
        with pytest.importorskip("bgen").BgenWriter(
            str(path := tmp_path / "a.bgen"), 500, IDS
        ) as f:
            for k, dosages in enumerate(shrunk):
                f.add_variant("v", f"s{k}", "X", 9 + k, ["A", "G"], np.c_[1 - dosages, dosages], 1)
    table = run(path, FRAME, bgen_ref="first").table
    assert table["REASON"].tolist() == ["imputation quality below 0.3 in the source", ""]
