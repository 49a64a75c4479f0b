import gzip
import logging
import os
import re
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cspcr_ppl import InputError
from cspcr_ppl.genetics import Genotypes, read_blocks, read_genotypes
from cspcr_ppl.genetics.files import bgzf
from cspcr_ppl.genetics.files.opening import Opener
from tests.genetics.support import (
    imputed_from,
    plink2,
    subset,
    tool,
    write,
    write_bgen,
    write_records,
    write_vcf,
)
from tests.support import public_data

pytest.importorskip("cyvcf2")


def literal_vcf(path):
    """Sites and counts of alleles other than REF, straight from the text."""
    opener = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt") as file:
        header, *rows = (line.rstrip("\n").split("\t") for line in file if line[:2] != "##")

    def count(field):
        alleles = re.split("[/|]", field.split(":")[0])
        if "." in alleles or len(alleles) > 2:
            return -1
        return sum(allele != "0" for allele in alleles) * (2 // len(alleles))

    calls = [[count(field) if row[8][:2] == "GT" else -1 for field in row[9:]] for row in rows]
    return header[9:], [row[:5] for row in rows], np.transpose(calls)


@pytest.mark.parametrize(
    "name",
    [
        *(f"formats/vcf/passed_{end}.vcf" for end in ("body_alt", "body_samples")),
        *(f"formats/vcf/passed_ploidy_00{number}.vcf" for number in (0, 1)),
        "geuvadis_chr22/regionA.vcf.gz",
    ],
)
def test_public_vcf_files(name, capfd):
    samples, sites, calls = literal_vcf(public_data(name))
    found = read_genotypes(public_data(name))
    assert list(found.samples) == samples
    assert found.variants.iloc[:, :5].astype(str).to_numpy().tolist() == sites
    np.testing.assert_array_equal(found.calls, calls)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "name", ["small", "some_missing", "plink_sim_10s_100v_10pmiss", "geuvadis_space_crlf"]
)
def test_public_plink_files(name):
    bed = public_data(f"formats/plink/{name}.bed")
    fam, bim = (np.loadtxt(bed.with_suffix(end), dtype=str) for end in (".fam", ".bim"))
    packed = np.fromfile(bed, np.uint8)[3:].reshape(len(bim), -1, 1)
    codes = (packed >> np.array([0, 2, 4, 6]) & 3).reshape(len(bim), -1)[:, : len(fam)]
    found = read_genotypes(bed.with_suffix(""))
    np.testing.assert_array_equal(found.calls, np.array([2, -1, 1, 0])[codes.T])
    np.testing.assert_array_equal(found.samples, fam[:, 1])
    np.testing.assert_array_equal(found.variants.iloc[:, :5].astype(str), bim[:, [0, 3, 1, 5, 4]])


def test_a_region_is_the_same_with_and_without_an_index(tmp_path):
    indexed = public_data("geuvadis_chr22/regionA.vcf.gz")
    (bare := tmp_path / "bare.vcf.gz").write_bytes(indexed.read_bytes())
    whole = read_genotypes(indexed)
    start, end = whole.variants["POS"][[100, 140]]
    for path in (indexed, bare):
        part = read_genotypes(path, region=f"22:{start:,}-{end}")
        np.testing.assert_array_equal(part.calls, whole.calls[:, 100:141])
        with pytest.raises(InputError, match="no variants in the region 21"):
            read_genotypes(path, region="21")
    assert len(read_genotypes(indexed, region="chr22").variants) == len(whole.variants)


@pytest.fixture
def small():
    calls = np.random.default_rng(0).integers(-1, 3, (5, 7))
    variants = pd.DataFrame({"CHROM": [*"1111", *["X"] * 3], "POS": range(10, 17)})
    variants = variants.assign(ID=list("abcdefg"), REF="A", ALT="C")
    return Genotypes(calls, ["007", "b", "c", "d", "NA"], variants)


KINDS = ["vcf", "vcf.gz", "vcf.gzip", "bcf", "bed", "pgen", "bgen"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_in_blocks_and_by_region(kind, tmp_path, small):
    path = write(tmp_path / f"my.data.{kind}", small)
    found = read_genotypes(path)
    np.testing.assert_array_equal(found.calls, small.calls)
    np.testing.assert_array_equal(found.samples, small.samples)
    pd.testing.assert_frame_equal(found.variants, small.variants)
    assert [len(block.variants) for block in read_blocks(path, block_size=3)] == [3, 3, 1]
    assert list(read_genotypes(path, region="chr1:11-15").variants["ID"]) == list("bcd")
    assert list(read_genotypes(path, region="23").variants["ID"]) == list("efg")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lost", [9, 28])
def test_a_file_cut_short_is_refused(kind, lost, tmp_path, small):
    path = write(tmp_path / f"my.data.{kind}", small)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=r"cut short|malformed|not a PLINK"):
        read_genotypes(path)


def test_odd_calls_are_handled_or_given_a_reason(tmp_path):
    cases = [
        ("C\t.\tPASS\t.\tGT\t0/.\t1", "", [-1, 2]),
        ("C\t.\t.\t.\tGT\t.\t0", "", [-1, 0]),
        ("C,T\t.\t.\t.\tGT\t1/2\t0/2", "more than two alleles", [2, 1]),
        (".\t.\t.\t.\tGT\t0/0\t0/0", "no ALT allele", [0, 0]),
        ("C\t.\t.\t.\tGT\t0/1/1\t0/1", "ploidy above two", [-1, 1]),
        ("C\t.\t.\t.\tGT\t0/2\t0/1", "a call names an allele that is not listed", [1, 1]),
        ("C\t.\tq10\t.\tGT\t0/1\t0/1", "failed FILTER q10", [1, 1]),
        ("C\t.\t.\t.\tDS\t0.75\t0.25", "", [1, 0]),
        ("C\t.\t.\t.\tDP\t7\t9", "no GT calls or DS dosages", [-1, -1]),
    ]
    path = write_vcf(tmp_path / "odd.vcf", Genotypes([[0], [0]], ["a", "b"]))
    rows = [f"1\t{k + 1}\t.\tA\t{case[0]}" for k, case in enumerate(cases)]
    path.write_text("\n".join([*path.read_text().splitlines()[:-1], *rows, ""]))
    found = read_genotypes(path)
    assert list(found.variants["REASON"]) == [case[1] for case in cases]
    assert found.calls.T.tolist() == [case[2] for case in cases]


def test_unreadable_files_are_named(tmp_path, small, monkeypatch):
    (table := tmp_path / "table.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=r"table\.csv cannot be read as VCF"):
        read_genotypes(table)
    with pytest.raises(InputError, match="is not a file"):
        read_genotypes(tmp_path / "absent.vcf")
    with pytest.raises(InputError, match="region must look like"):
        read_genotypes(table, region="1:9-3")
    bed = write(tmp_path / "my.bed", small)
    pgen = write(tmp_path / "other.pgen", small)
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(InputError, match=r"cspcr-ppl\[genetics\]"):
        read_genotypes(pgen)
    bed.with_suffix(".fam").write_text("a b c\n")
    with pytest.raises(InputError, match=r"Line 1 of .*fam must have the 5 fields"):
        read_genotypes(bed)
    bed.with_suffix(".bim").unlink()
    with pytest.raises(InputError, match=r"bim does not exist"):
        read_genotypes(bed)


@pytest.mark.parametrize("kind", ["vcf", "bcf", "pgen", "bgen"])
def test_dosages_are_kept_beside_the_calls(kind, tmp_path, small):
    imputed = imputed_from(small)
    found = read_genotypes(write(tmp_path / f"a.{kind}", imputed))
    np.testing.assert_array_equal(found.dosages, imputed.dosages)
    np.testing.assert_array_equal(found.calls, np.rint(imputed.dosages))


def test_ds_comes_before_gt_and_a_haploid_dosage_counts_double(tmp_path):
    cases = [
        ("1", "GT:DS 0/0:0.75 ./.:1.5 1/1", [0.75, 1.5, 2], ""),
        ("1", "DS 0.25 . 2.001", [0.25, -1, 2], ""),
        ("1", "GT:DS .:0.75 0/1:. ./.:.", [0.75, 1, -1], ""),
        ("1", "GT:DS 0/0:0 0/1:1 1/1:37", [0, 1, 2], "a dosage is not from 0 to 2"),
        ("X", "GT:DS 1:0.75 .:0.25 0/1:0.75", [1.5, 0.5, 0.75], ""),
        ("X", "GT:DS 1:1.75 0:0.25 0/1:0.75", [1.75, 0.25, 0.75], ""),
    ]
    records = [f"{case[0]} {k} . A G . . . {case[1]}" for k, case in enumerate(cases, 1)]
    found = read_genotypes(write_records(tmp_path / "a.vcf", "abc", records))
    assert found.dosages.T.tolist() == [case[2] for case in cases]
    assert list(found.variants["REASON"]) == [case[3] for case in cases]
    assert found.calls[:, 0].tolist() == [0, -1, 2]


def test_filters_and_quality_as_imputation_programs_write_them(tmp_path):
    cases = [
        ("PASS;GENOTYPED", "MAF=0.2;R2=0.95;ER2=0.1", "", 0.95),
        ("GENOTYPED_ONLY", "R2=.;TYPED_ONLY", "", np.nan),
        ("PASS", "ER2=0.1;DR2=0.25", "", 0.25),
        (".", "INFO=1e-02", "", 0.01),
        ("GENOTYPED;LowQual", ".", "failed FILTER LowQual", np.nan),
    ]
    records = [f"1 {k} . A G . {case[0]} {case[1]} GT 0/1" for k, case in enumerate(cases, 1)]
    variants = read_genotypes(write_records(tmp_path / "a.vcf", "a", records)).variants
    assert list(variants["REASON"]) == [case[2] for case in cases]
    np.testing.assert_array_equal(variants["QUALITY"], [case[3] for case in cases])


@pytest.mark.parametrize("cells", ["0/1 0/x", "0/1", "0/1 0/1 0/1", "0-1 0/1"])
def test_a_malformed_record_is_named(cells, tmp_path):
    records = ["1 5 . A G . . . GT 0/1 1/1", f"1 9 . A G . . . GT {cells}"]
    with pytest.raises(InputError, match=r"a\.vcf has a malformed record at 1:9"):
        read_genotypes(write_records(tmp_path / "a.vcf", "ab", records))


def long_file(path, people=300):
    rng = np.random.default_rng(0)
    positions = np.sort(rng.integers(1, 3_000_000, (2, 300))).ravel()
    variants = pd.DataFrame({"CHROM": np.repeat(["chr2", "chr1"], 300), "POS": positions})
    calls = rng.integers(-1, 3, (people, 600))
    genotypes = Genotypes(calls, range(people), variants.assign(REF="A", ALT="G"))
    return write(path, genotypes), genotypes


@pytest.mark.parametrize("kind", KINDS)
def test_variants_are_read_in_any_order(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(bgzf, "_CHUNK", 5000)
    monkeypatch.setattr(bgzf, "_RESTART", 70_000)
    path, genotypes = long_file(tmp_path / f"a.{kind}")
    records = Opener().open_all(path)[0].records
    rows = np.r_[np.random.default_rng(1).integers(600, size=80), 599, 0, 0, 1]
    found = [record.dosages for record in records.take(rows)]
    np.testing.assert_array_equal(found, genotypes.calls.T[rows])
    os.utime(path, (0, 0))
    with pytest.raises(InputError, match="has changed or gone"):
        list(records)


@pytest.mark.parametrize(("kind", "flags"), [("vcf.gz", []), ("vcf.gz", ["-C"]), ("bcf", [])])
def test_an_index_leads_to_the_region_and_spares_the_rest(kind, flags, tmp_path):
    path, genotypes = long_file(tmp_path / f"a.{kind}", people=1000)
    tool("tabix", *flags, path)
    chromosome, position = genotypes.variants["CHROM"], genotypes.variants["POS"]
    for first, last in [(0, 3), (140, 170), (290, 299), (300, 300), (420, 599)]:
        found = read_genotypes(
            path, region=f"{chromosome[first]}:{position[first]}-{position[last]}"
        )
        np.testing.assert_array_equal(found.calls, genotypes.calls[:, first : last + 1])
    content = bytearray(path.read_bytes())
    content[len(content) // 6] ^= 0xFF
    path.write_bytes(content)
    for index in tmp_path.glob(f"a.{kind}.*"):
        index.touch()
    assert len(read_genotypes(path, region=f"1:{position[500]}-3000000").variants) == 100
    with pytest.raises(InputError, match="damaged"):
        read_genotypes(path)


@pytest.mark.parametrize(
    ("end", "change"),
    [
        (".fam", lambda fields: [*fields, "0.5", "NA"]),
        (".fam", lambda fields: fields[:5]),
        (".bim", lambda fields: fields[:2] + fields[3:]),
        (".bim", lambda fields: [*fields, "extra"]),
        (".bim", lambda fields: [*fields[:3], f"{int(fields[3]):e}", *fields[4:]]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_lists_that_plink_reads(end, change, encoding, tmp_path, small):
    path = write(tmp_path / "a.bed", small).with_suffix(end)
    lines = [" \t".join(change(line.split())) for line in path.read_text().splitlines()]
    path.write_text("\r\n".join(["# a comment", *lines, "", ""]), encoding=encoding)
    found = read_genotypes(path)
    np.testing.assert_array_equal(found.calls, small.calls)
    np.testing.assert_array_equal(found.samples, small.samples)
    pd.testing.assert_frame_equal(found.variants, small.variants)


def test_a_bed_file_with_a_row_for_each_person(tmp_path, small):
    path = write(tmp_path / "a.bed", small)
    codes = np.array([3, 2, 0, 1])[np.c_[small.calls, np.zeros(5, int)]].reshape(5, 2, 4)
    path.write_bytes(b"\x6c\x1b\x00" + (codes @ [1, 4, 16, 64]).astype(np.uint8).tobytes())
    np.testing.assert_array_equal(read_genotypes(path).calls, small.calls)


def test_a_compressed_pvar_and_lists_of_other_files(tmp_path, small):
    path = write(tmp_path / "a.pgen", small)
    with pa.output_stream(tmp_path / "a.pvar.zst") as file:
        file.write((tmp_path / "a.pvar").read_bytes())
    (tmp_path / "a.pvar").unlink()
    for name in ("a", "a.psam", "a.pvar.zst"):
        pd.testing.assert_frame_equal(read_genotypes(tmp_path / name).variants, small.variants)
    (tmp_path / "a.psam").write_text("#IID\nann\nbo\n")
    with pytest.raises(InputError, match=r"a\.pgen cannot be read as a PLINK 2 file of 2 people"):
        read_genotypes(path)


@pytest.mark.parametrize("ref_last", [False, True])
def test_bgen_finds_ref_and_always_counts_alt(ref_last, tmp_path):
    calls = np.random.default_rng(0).binomial(2, 0.2, (50, 30))
    variants = Genotypes(calls, range(50)).variants.assign(REF="A", ALT="G")
    # The order is the opposite of what the file's IDs suggest, so only frequencies can show it.
    turned = Genotypes(2 - calls, range(50), variants.assign(REF="G", ALT="A"))
    path = write_bgen(tmp_path / "a.bgen", turned, ref_last=ref_last)
    for option, alt, counts in [
        (None, "G", calls),
        ("last" if ref_last else "first", "A", 2 - calls),
    ]:
        found = read_genotypes(path, bgen_ref=option)
        assert set(found.variants["ALT"]) == {alt}
        np.testing.assert_array_equal(found.calls, counts)
    few = write_bgen(tmp_path / "b.bgen", subset(turned, columns=slice(3)), ref_last=ref_last)
    assert set(read_genotypes(few).variants["ALT"]) == {"A"}


def test_bgen_takes_its_people_from_a_sample_file(tmp_path, small, monkeypatch):
    def sample(name, ids):
        lines = ["ID_1 ID_2 missing", "0 0 0", *(f"f {id} 0" for id in ids)]
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    nameless = write_bgen(tmp_path / "a.bgen", small, named=False)
    named = write_bgen(tmp_path / "b.bgen", small)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    with pytest.raises(InputError, match=r"a\.sample does not exist.*--sample-file"):
        read_genotypes(nameless)
    found = read_genotypes(nameless, sample_file=sample("all.sample", "vwxyz"))
    assert (list(found.samples), set(found.families)) == (list("vwxyz"), {"f"})
    with pytest.raises(InputError, match="must list the 5 people"):
        read_genotypes(nameless, sample_file=sample("all.sample", "vwxy"))
    sample("b.sample", small.samples[::-1])
    with pytest.raises(InputError, match="person 1 is 'NA' in one and '007' in the other"):
        read_genotypes(named)
    assert logging.getLogger().handlers == []


def test_plink2s_sex_chromosomes_and_several_alleles_read_alike(tmp_path):
    records = [
        "1 5 a A G . . . GT 0|1 1|1 0|0 ./.",
        "1 6 b A G,T . . . GT 0|2 1|2 0|0 ./.",
        "1 7 c A G . . . GT 1|0 1|1 0|1 0|0",
        "X 100000 d A G . . . GT 0/1 1/1 0/0 0/1",
        "X 5000000 e A G . . . GT 1 0 0/1 1/1",
        "Y 5000000 f A G . . . GT 1 0 . .",
        "MT 50 g A G . . . GT 1 0 0 1",
    ]
    vcf, out = write_records(tmp_path / "in.vcf", "abcd", records), tmp_path / "a"
    (sexes := tmp_path / "in.psam").write_text("#IID SEX\na 1\nb 1\nc 2\nd 2\n")
    plink2("--vcf", vcf, "--psam", sexes, "--split-par", "b37", "--make-pgen", "vzs", "--out", out)
    expected = read_genotypes(vcf)
    np.testing.assert_array_equal(read_genotypes(f"{out}.pgen").calls, expected.calls)
    for how in (["--make-bed"], ["--export", "bgen-1.2"], ["--export", "bcf"]):
        plink2("--pfile", out, "vzs", "--max-alleles", 2, "--output-chr", 26, *how, "--out", out)
    for end in ("bed", "bgen", "bcf"):
        found = read_genotypes(f"{out}.{end}")
        np.testing.assert_array_equal(found.calls, np.delete(expected.calls, 1, axis=1))
        assert list(read_genotypes(f"{out}.{end}", region="chrX").variants["ID"]) == ["d", "e"]
        assert list(read_genotypes(f"{out}.{end}", region="PAR1").variants["ID"]) == ["d"]
