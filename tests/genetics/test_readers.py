import gzip
import re
import sys

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl import InputError
from cspcr_ppl.genetics import Genotypes, read_blocks, read_genotypes
from tests.genetics.support import write_vcf
from tests.support import public_data

cyvcf2, bed_reader = pytest.importorskip("cyvcf2"), pytest.importorskip("bed_reader")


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


def write(kind, folder, genotypes):
    path, variants = folder / f"my.data.{kind}", genotypes.variants
    if kind == "bed":
        names = {"chromosome": "CHROM", "sid": "ID", "bp_position": "POS"}
        names |= {"allele_1": "ALT", "allele_2": "REF"}
        properties = {key: variants[column].tolist() for key, column in names.items()}
        calls = np.where(genotypes.calls < 0, np.nan, genotypes.calls)
        bed_reader.to_bed(path, calls, properties | {"iid": genotypes.samples})
        return path
    reader = cyvcf2.VCF(str(write_vcf(folder / "text.vcf", genotypes)))
    writer = cyvcf2.Writer(str(path), reader)
    for record in reader:
        writer.write_record(record)
    writer.close()
    return path


@pytest.mark.parametrize("kind", ["vcf", "vcf.gz", "bcf", "bed"])
def test_every_format_in_blocks_and_by_region(kind, tmp_path, small):
    path = write(kind, tmp_path, small)
    found = read_genotypes(path)
    np.testing.assert_array_equal(found.calls, small.calls)
    np.testing.assert_array_equal(found.samples, small.samples)
    pd.testing.assert_frame_equal(found.variants, small.variants)
    assert [len(block.variants) for block in read_blocks(path, block_size=3)] == [3, 3, 1]
    assert list(read_genotypes(path, region="chr1:11-15").variants["ID"]) == list("bcd")
    assert list(read_genotypes(path, region="23").variants["ID"]) == list("efg")


@pytest.mark.parametrize("kind", ["vcf", "vcf.gz", "bcf", "bed"])
@pytest.mark.parametrize("lost", [9, 28])
def test_a_file_cut_short_is_refused(kind, lost, tmp_path, small):
    path = write(kind, tmp_path, small)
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
        ("C\t.\t.\t.\tDS\t0.9\t0.1", "no GT calls", [-1, -1]),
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
    bed = write("bed", tmp_path, small)
    monkeypatch.setitem(sys.modules, "bed_reader", None)
    with pytest.raises(InputError, match=r"\[genetics\] extra"):
        read_genotypes(bed)
    bed.with_suffix(".fam").write_text("a b c\n")
    with pytest.raises(InputError, match=r"Line 1 of .*fam must have 6 fields"):
        read_genotypes(bed)
    bed.with_suffix(".bim").unlink()
    with pytest.raises(InputError, match=r"bim does not exist"):
        read_genotypes(bed)
