"""PLINK's and Oxford's conventions give the scan that a plain table gives."""

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl import InputError, genetics
from cspcr_ppl.genetics.files.companions import read_plink_people
from cspcr_ppl.genetics.files.people import read_people
from tests.genetics.support import plink2, run, study, write

GENOTYPES, FRAME = study(source=300, target=150, snps=21)
RNG = np.random.default_rng(1)
FRAME = FRAME.assign(age=RNG.normal(50, 9, 450), site=RNG.integers(1, 4, 450))
CASES = FRAME.assign(
    y=1 + (1.0 * (FRAME["y"] > 0)).where(FRAME["y"].notna()), SEX=RNG.integers(1, 3, 450)
)
GONE = RNG.random(450) < 0.05
FAMILIES, WITHIN = np.repeat([f"f_{k}" for k in range(150)], 3), np.tile(["1", "2", "3"], 150)


def assert_same(found, expected):
    np.testing.assert_allclose(found.table[["P", "BETA"]], expected.table[["P", "BETA"]], rtol=1e-7)


@pytest.fixture(scope="module")
def plain():
    return run(GENOTYPES, FRAME)


def named(samples, families=None):
    return genetics.Genotypes(GENOTYPES.calls, samples, GENOTYPES.variants, families=families)


def save(path, columns, header=True, above="", sep=" "):
    rows = pd.DataFrame(columns).to_csv(sep=sep, index=False, header=header, na_rep="NA")
    path.write_text(above + rows)
    return path


@pytest.mark.parametrize(
    ("frame", "column", "code"),
    [
        (FRAME, "y", -9),
        (FRAME, "v", -9.0),
        (FRAME, "age", -9),
        (FRAME, "group", "-9"),
        (FRAME, "group", "NONE"),
        (FRAME.astype({"site": object}), "site", -9),
        (CASES, "y", -9),
        (CASES, "y", 0),
        (CASES, "SEX", 0),
        (CASES.assign(y=CASES["y"].map({1: "well", 2: "ill"})), "y", "-9"),
    ],
)
def test_a_missing_code_is_missing_and_is_reported(frame, column, code):
    z = [name for name in ("age", "site", "SEX") if name in frame]
    found, expected = (
        run(GENOTYPES, frame.assign(**{column: frame[column].mask(GONE, value)}), z=z)
        for value in (code, np.nan)
    )
    assert_same(found, expected)
    assert f"rows of {column!r}, as PLINK does" in found.summary()


def test_real_values_are_kept():
    counts = CASES.assign(y=CASES["y"].mask(GONE, 0), age=FRAME["age"].mask(GONE, -9))
    assert run(GENOTYPES, counts, z="age", plink_missing=False).n_source == 300
    assert (
        run(GENOTYPES, CASES.assign(y=CASES["y"] - 1, site=FRAME["site"] - 1), z="site").n_source
        == 300
    )


@pytest.mark.parametrize("sep", [" ", "\t"])
@pytest.mark.parametrize("ids", [["#FID", "IID"], ["FID", "IID"], ["#fid", "iid"], ["#IID"], []])
def test_plinks_headers_or_none(ids, sep, plain, tmp_path):
    numbers = np.array([f"{k:04}" for k in range(450)])
    columns = dict.fromkeys(ids or ["a", "b"], numbers)
    columns |= {"PHENO1": FRAME["group"], "PHENO2": FRAME["y"].fillna(-9), "PHENO3": FRAME["v"]}
    path = save(tmp_path / "a.pheno", columns, bool(ids), "## A comment\n", sep)
    roles = {"population": "PHENO1", "target": "target", "y": "PHENO2", "v": "PHENO3"}
    assert_same(genetics.scan(named(numbers), path, **roles), plain)


def test_an_oxford_sample_file_with_a_discrete_covariate(tmp_path):
    columns = {"a": FAMILIES, "b": WITHIN, "c": 0, **FRAME[["group", "site", "v", "y"]]}
    above = "ID_1 ID_2 missing group site v y\n0 0 0 D D C P\n"
    found = run(
        named(WITHIN, FAMILIES),
        save(tmp_path / "a", columns, False, above),
        id="IID",
        v="v",
        z="site",
    )
    assert_same(found, run(GENOTYPES, FRAME.astype({"site": "category"}), z="site"))
    assert found.excluded.empty


def test_a_fam_file_holds_the_trait(tmp_path):
    path = write(tmp_path / "a.bed", GENOTYPES)
    columns = {"FID": 0, "IID": FRAME["id"], "PAT": 0, "MAT": 0, **CASES[["SEX", "y"]].fillna(-9)}
    fam = save(tmp_path / "a.fam", columns, header=False)
    found = run(
        path,
        fam,
        id="IID",
        y="PHENO1",
        v="v",
        z="SEX",
        covariates=FRAME.rename(columns={"id": "IID"}),
    )
    assert_same(found, run(GENOTYPES, CASES, z="SEX"))


@pytest.mark.parametrize(
    ("genotypes", "columns"),
    [
        (named(WITHIN, FAMILIES), {"FID": FAMILIES, "id": WITHIN}),
        (named(FAMILIES + "_" + WITHIN), {"#FID": FAMILIES, "id": WITHIN}),
        (named(WITHIN, FAMILIES), {"id": FAMILIES + "_" + WITHIN}),
        (named(FAMILIES + "_" + GENOTYPES.samples), {"FID": FAMILIES}),
        (named(GENOTYPES.samples + "_" + GENOTYPES.samples), {}),
        (named("0_" + GENOTYPES.samples), {}),
        (named(GENOTYPES.samples, GENOTYPES.samples), {"FID": 0}),
    ],
)
def test_people_are_matched_by_family_and_id(genotypes, columns, plain):
    frame = FRAME.assign(**columns).sample(frac=1, random_state=0)
    assert_same(run(genotypes, frame), plain)


def test_someone_of_another_family_is_not_taken_for_the_same_person():
    found = run(named(GENOTYPES.samples, FAMILIES), FRAME.assign(FID=["other", *FAMILIES[1:]]))
    assert list(found.excluded["REASON"]) == ["no genotypes", "no phenotypes"]


@pytest.mark.parametrize(
    ("genotypes", "columns", "message"),
    [
        (named(WITHIN, FAMILIES), {"id": range(450)}, "'1' is shared between families"),
        (named(np.arange(450)), {"FID": FAMILIES, "id": WITHIN}, "'1' is shared between families"),
        (named(WITHIN), {}, "'1' appears twice in the genotypes"),
        (named(FAMILIES + "_" + GENOTYPES.samples), {}, "needs a column FID"),
    ],
)
def test_ids_that_cannot_tell_people_apart_are_refused(genotypes, columns, message):
    with pytest.raises(InputError, match=message):
        run(genotypes, FRAME.assign(**columns))


def test_covariates_and_components_from_their_own_files(tmp_path):
    frame = FRAME.assign(PC1=RNG.normal(size=450), PC2=RNG.normal(size=450), FID="0")
    back = frame[:0:-1]
    files = [
        save(tmp_path / "a.eigenvec", back[["FID", "id", "PC1", "PC2"]], header=False),
        save(tmp_path / "a.csv", back[["id", "age", "site"]], sep=","),
    ]
    main = FRAME[["id", "group", "v", "y"]]
    found = run(GENOTYPES, main, covariates=files, z="age")
    assert_same(found, run(GENOTYPES, frame[1:], z=["age", "PC1", "PC2"]))
    assert found.excluded.to_numpy().tolist() == [["p0000", "missing age"]]
    assert "a.csv are not used: 'site'" in found.summary()
    with pytest.raises(InputError, match=r"'age' is in both the phenotypes and .*a\.csv"):
        run(GENOTYPES, FRAME, covariates=files, z="age")
    with pytest.raises(InputError, match=r"no column 'PC3'.*'PC2'"):
        run(GENOTYPES, main, covariates=files, z="PC3")


def test_the_components_that_plink2_writes(tmp_path):
    plink2(
        "--vcf",
        write(tmp_path / "a.vcf", study(1, 300, 150)[0]),
        "--pca",
        2,
        "--out",
        tmp_path / "a",
    )
    components = pd.read_csv(tmp_path / "a.eigenvec", sep="\t")[["PC1", "PC2"]]
    found = run(GENOTYPES, FRAME, covariates=tmp_path / "a.eigenvec")
    assert_same(found, run(GENOTYPES, FRAME.join(components), z=["PC1", "PC2"]))


def test_a_short_line_in_a_file_without_a_header_is_named(tmp_path):
    (path := tmp_path / "a.pheno").write_text("a a 1 2\nb b 1 3\nc c 4\n")
    with pytest.raises(InputError, match=r"Line 3 of .*a\.pheno has 3 fields"):
        run(GENOTYPES, path, id="IID", v=None)


@pytest.mark.parametrize(
    ("text", "id", "ids"),
    [
        ("#sample\tx\ty\na\t1\t5\nb\t2\t6\n", "#sample", "a b"),
        ("# sample x y\na 1 5\nb 2 6\n", "sample", "a b"),
        ("IID\tblood group\ty\tseen\na\t1\t5\tday one\nb\t2\t6\tday two\n", "IID", "a b"),
        ("IID\tx\ty\na\t\t5\nb\t2\t6\n", "IID", "a b"),
        ("FID IID\ty\nf a\t5\nf b\t6\n", "IID", "a b"),
        ("IID x y\n0 0 5\n#2 2 6\n", "IID", "0 #2"),
    ],
)
def test_tables_that_only_resemble_plinks_keep_their_cells(text, id, ids, tmp_path):
    (path := tmp_path / "a.txt").write_text(text)
    table = read_people(path, id, "PHENO")
    assert (list(table[id]), list(table["y"])) == (ids.split(), [5, 6])


def test_a_fam_file_names_the_same_people_as_a_list_and_as_a_table(tmp_path):
    (path := tmp_path / "a.fam").write_text(
        "f a\u00a0b 0 0 1 2\n\n f\tc 0 0 2 1\r\n\x1a", encoding="utf-8"
    )
    table = read_people(path, "IID", "PHENO")
    assert list(table["IID"]) == list(read_plink_people(path)[0].ids) == ["a\u00a0b", "c"]
    assert list(table.index) == [1, 3]


def test_plinks_tables_have_the_usual_marks_of_missing_and_no_others(tmp_path):
    (path := tmp_path / "a").write_text("ID_1 site y\n0 D P\na 1 1\nb . nan(1)\nc 2 2\n")
    table = read_people(path, "IID", "PHENO")
    assert table["site"].cat.codes.tolist() == [0, -1, 1]
    assert table["y"].tolist() == ["1", "nan(1)", "2"]


def test_polars_tables_serve_as_pandas_ones():
    polars = pytest.importorskip("polars")
    genotypes, frame = study(0)
    roles = {"id": "id", "population": "group", "target": "target", "y": "y", "v": "v"}
    tables = frame, polars.from_pandas(frame)
    first, second = (genetics.scan(genotypes, table, **roles).table for table in tables)
    pd.testing.assert_frame_equal(first, second)
