"""A scan gives one result, however its genotypes are stored, split and spelt."""

import pickle

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl import InputError, ReliabilityWarning
from cspcr_ppl.genetics import Genotypes, leaders, quality_control, read_genotypes, windows
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.files.opening import Opener
from cspcr_ppl.genetics.genome import index_genome
from cspcr_ppl.genetics.joining import join
from cspcr_ppl.genetics.phenotypes import gather
from tests.genetics.support import (
    ROLES,
    imputed_from,
    linked_calls,
    plink2,
    run,
    study,
    subset,
    write,
)

GENOTYPES, FRAME = study()
IMPUTED = imputed_from(GENOTYPES)
SOURCE, TARGET = slice(900), slice(900, None)


def assert_same(found, expected, *ignored):
    tables = (result.table.drop(columns=list(ignored)) for result in (found, expected))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


@pytest.fixture(scope="module")
def in_memory():
    return [(genotypes, run(genotypes, FRAME, window=8)) for genotypes in (GENOTYPES, IMPUTED)]


@pytest.mark.parametrize("kind", ["vcf", "vcf.gz", "vcf.gzip", "bcf", "bed", "pgen", "bgen"])
def test_every_format_gives_the_table_of_the_genotypes_in_memory(kind, in_memory, tmp_path):
    for genotypes, expected in in_memory[:1] if kind == "bed" else in_memory:
        path = write(tmp_path / f"a.{kind}", genotypes)
        assert_same(run(path, FRAME, window=8), expected)


@pytest.mark.parametrize("genotypes", [GENOTYPES, IMPUTED], ids=["calls", "dosages"])
def test_the_files_that_plink2_writes_give_one_table(genotypes, tmp_path):
    given, expected = write(tmp_path / "in.vcf", genotypes), run(genotypes, FRAME)
    forms = [
        ("pgen", "--make-pgen"),
        ("bgen", "--export bgen-1.1"),
        ("bgen", "--export bgen-1.2"),
        ("bgen", "--export bgen-1.3 ref-first"),
        ("vcf.gz", "--export vcf bgz vcf-dosage=DS"),
        ("vcf", "--export vcf vcf-dosage=DS-only"),
        ("bcf", "--export bcf vcf-dosage=DS-force"),
        *([("bed", "--make-bed"), ("vcf", "--export vcf")] if genotypes is GENOTYPES else []),
    ]
    for end, how in forms:
        plink2("--vcf", given, "dosage=DS", "--double-id", *how.split(), "--out", tmp_path / "a")
        assert_same(run(tmp_path / f"a.{end}", FRAME), expected)


@pytest.mark.parametrize("x_model", ["regression", "hmm"])
def test_dosages_give_the_effect_of_an_allele_that_rounding_would_lose(x_model):
    rng = np.random.default_rng(0)
    dosages = rng.uniform(0.5, 1.5, (1300, 4))
    frame = FRAME[["id", "group"]].assign(y=2 * dosages[:, 2] + rng.normal(size=1300))
    table = run(Genotypes(dosages, frame["id"]), frame, min_info=0, x_model=x_model).table
    assert (np.abs(table["BETA"] - [0, 0, 2, 0]) < 3 * table["SE"]).all()
    assert table["SE"].max() < 1.2 / np.sqrt(900 / 12)


def test_poorly_imputed_variants_are_skipped():
    dosages = IMPUTED.dosages.copy()
    dosages[TARGET, 1] = 0.6 + 0.2 * GENOTYPES.calls[TARGET, 1]
    quality = np.r_[0.2, np.full(29, 0.9)]
    genotypes = Genotypes(dosages, IMPUTED.samples, IMPUTED.variants.assign(QUALITY=quality))
    table = run(genotypes, FRAME).table
    assert table["REASON"][table["P"].isna()].to_dict() == {
        0: "imputation quality below 0.3",
        1: "imputation quality below 0.3 in the target",
    }
    assert run(genotypes, FRAME, min_info=0).table["P"].notna().all()


def test_several_files_of_any_format_and_order_make_one_scan(tmp_path):
    whole = subset(GENOTYPES, CHROM=np.repeat(["2", "10", "X"], 10))
    shuffled = np.random.default_rng(0).permutation(1300)
    paths = [
        write(tmp_path / "x.bgen", subset(whole, shuffled, slice(20, 30))),
        write(tmp_path / "10b.pgen", subset(whole, shuffled[::-1], slice(14, 20))),
        write(tmp_path / "10a.vcf", subset(whole, columns=slice(10, 14))),
        write(tmp_path / "2.bed", subset(whole, columns=slice(10))),
    ]
    assert_same(run(paths, FRAME, n_jobs=2), run(whole, FRAME))
    assert_same(run(paths, FRAME, region="10"), run(whole, FRAME, region="10"))
    assert_same(run(subset(whole, SOURCE), FRAME, target_genotypes=paths), run(whole, FRAME))
    with pytest.raises(InputError, match=r"2:1 is in both .*2\.bed and .*2\.bed"):
        run([*paths, paths[-1]], FRAME)


def test_people_whom_one_file_lacks_have_missing_calls_there():
    whole = subset(GENOTYPES, CHROM=np.repeat(["1", "X"], 15))
    found = run(
        [subset(whole, columns=slice(15)), subset(whole, slice(7, None), slice(15, 30))], FRAME
    )
    whole.calls = whole.calls.copy()
    whole.calls[:7, 15:] = -1
    assert_same(found, run(whole, FRAME))
    assert "7 of the source's people are not in" in found.summary()


@pytest.mark.parametrize(
    "names",
    [("PAR1", "X", "PAR2"), ("25", "23", "25"), ("chrXY", "chrx", "chrXY"), ("XY", "0X", "XY")],
)
def test_the_shared_regions_are_part_of_x(names):
    positions = np.repeat([100_000, 5_000_000, 155_000_000], 10) + np.arange(30)
    plain = subset(GENOTYPES, CHROM="X", POS=positions)
    # PLINK 1 lists both shared regions after X.
    spelt = subset(subset(plain, CHROM=np.repeat(names, 10)), columns=np.r_[10:20, :10, 20:30])
    expected = run(plain, FRAME)
    assert_same(run(spelt, FRAME), expected, "CHROM")
    assert_same(run(plain, FRAME, target_genotypes=spelt), expected)


def test_chromosome_25_of_another_species_stays_apart():
    positions = np.tile(np.arange(1, 16) * 1_000_000, 2)
    found, expected = (
        run(subset(GENOTYPES, CHROM=np.repeat(names, 15), POS=positions), FRAME)
        for names in (["23", "25"], ["1", "2"])
    )
    assert_same(found, expected, "CHROM")


@pytest.fixture(scope="module")
def placed():
    return run(GENOTYPES, FRAME)


@pytest.mark.parametrize(
    ("chromosome", "position"), [("0", 0), ("chr0", 77), ("1", 0), ("chrUn_gl000220", 5)]
)
def test_unplaced_variants_are_skipped_and_change_nothing(chromosome, position, placed):
    extra = subset(GENOTYPES, columns=np.r_[:15, 19, 15:30])
    extra.variants.loc[15, ["CHROM", "POS", "ID"]] = chromosome, position, "lost"
    table = run(extra, FRAME).table.set_index("ID")
    assert table["REASON"]["lost"] == "no known place in the genome"
    np.testing.assert_allclose(table["P"].drop("lost"), placed.table["P"])


def two_files(swapped, frequencies, correlation=0.0, **columns):
    calls = linked_calls(np.random.default_rng(0), 1300, frequencies, correlation)
    sites = Genotypes(calls, FRAME["id"]).variants.assign(**{"REF": "A", "ALT": "G"} | columns)
    target = calls.copy()
    target[:, swapped] = 2 - target[:, swapped]
    source, target = (Genotypes(values, FRAME["id"], sites) for values in (calls, target))
    return run(source, FRAME, target_genotypes=target, same_strand=True, r2=1)


@pytest.mark.parametrize(
    ("swapped", "frequency", "options", "verdict"),
    [
        (range(30), 0.37, {}, "unreliable"),
        (range(18, 30), 0.37, {"CHROM": ["1"] * 18 + ["2"] * 12}, "unreliable"),
        (range(0, 30, 3), 0.33, {"ALT": ["T", "G", "G"] * 10}, "unreliable"),
        ([7], 0.5, {"correlation": 0.93}, "unreliable"),
        ([7], 0.2, {}, "caution"),
    ],
)
def test_mislabelled_alleles_are_flagged(swapped, frequency, options, verdict):
    frequencies = np.full(30, frequency)
    assert not two_files([], frequencies, **options).warnings
    with pytest.warns(ReliabilityWarning, match="REF and ALT mislabelled"):
        table = two_files(list(swapped), frequencies, **options).table
    flagged = table[table["REASON"].str.contains("swapped")]
    assert (list(flagged.index), set(flagged["VERDICT"])) == (list(swapped), {verdict})


def test_one_mirrored_frequency_among_many_is_only_noted():
    found = two_files([7], np.full(80, 0.2))
    assert not found.warnings
    assert "mislabelled in one of the files" in found.notes[-1]


def test_any_variants_can_be_read_for_any_people_from_a_small_message(tmp_path):
    path = write(tmp_path / "a.pgen", subset(IMPUTED, SOURCE))
    turned = Genotypes(
        2 - GENOTYPES.calls, GENOTYPES.samples, GENOTYPES.variants.assign(REF="G", ALT="A")
    )
    files, target_files = (
        Opener().open_all(path),
        Opener().open_all(subset(turned, columns=slice(29))),
    )
    table = gather(FRAME[::-1], **ROLES, v=[], z=[], notes=[])
    cohort, _ = join(table, [files[0].people], [target_files[0].people], [])
    dosages = index_genome(cohort, files, target_files, False, []).dosages
    expected = np.r_[IMPUTED.dosages[SOURCE], GENOTYPES.calls[TARGET]].T
    expected[29, TARGET] = -1
    rows, people = np.array([29, 3, 3, 17]), np.array([1299, 0, 900, 5])
    message = pickle.dumps(dosages.select(rows, people))
    np.testing.assert_array_equal(pickle.loads(message).read(), expected[np.ix_(rows, people)])
    assert len(message) < GENOTYPES.calls.size / 5


def test_a_large_window_is_read_in_chunks_with_the_same_result(tmp_path, monkeypatch):
    """All but 30 variants are too rare to test, so they lie in one window."""
    rare = np.random.default_rng(0).random((1300, 1000)) < 0.04
    calls = np.c_[GENOTYPES.calls, rare]
    frame = FRAME.assign(y=FRAME["y"] + 3 * rare[:, 77])
    genotypes = subset(Genotypes(calls, GENOTYPES.samples), REF="A", ALT="G")
    path = write(tmp_path / "a.bed", genotypes)
    expected = run(path, frame)
    assert "snp108" in expected.summary()
    monkeypatch.setattr("cspcr_ppl.genetics.files.dosages._HELD_BYTES", 0)
    monkeypatch.setattr(windows, "_CHUNK", 32)
    monkeypatch.setattr(quality_control, "_BLOCK_VARIANTS", 200)
    monkeypatch.setattr(leaders, "_PEOPLE", 100)
    monkeypatch.setattr("cspcr_ppl.genetics.products._TILE_CALLS", 150 * 1300)
    sizes, read = [], Dosages.read_with_reasons
    monkeypatch.setattr(Dosages, "read_with_reasons", lambda d: sizes.append(len(d)) or read(d))
    assert_same(run(path, frame), expected)
    assert max(sizes) == 200


def test_a_file_read_into_memory_scans_as_the_file_does(tmp_path):
    path = write(tmp_path / "a.vcf", IMPUTED)
    assert_same(run(read_genotypes(path), FRAME), run(path, FRAME))
