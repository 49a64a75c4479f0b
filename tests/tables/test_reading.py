import bz2
import datetime
import gzip
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cspcr_ppl.data.cleaning import clean_column
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column
from cspcr_ppl.tables import delimited, grid
from cspcr_ppl.tables.reading import read_table
from tests.support import public_data

PLAIN = "city,age,dose\nZürich,41,1.5\nMálaga,52,NA\nZürich,63,1200.25\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")
SPACES = PLAIN.replace(",", " ")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_plain(frame):
    assert frame["city"].tolist() == ["Zürich", "Málaga", "Zürich"]
    assert frame["age"].tolist() == [41, 52, 63]
    np.testing.assert_array_equal(frame["dose"], [1.5, np.nan, 1200.25])


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        *(PLAIN.replace(",", mark) for mark in ("\t", ";", "|", " ", "  \t", " , ", ", ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",\n")),
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        *(pack(PLAIN.encode()) for pack in (bz2.compress, lzma.compress)),
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN + ",,\n\n",
        PLAIN.replace("1200.25", '"1,200.25"'),
        PLAIN.replace("Zürich", '"Zürich"'),
        PLAIN.replace("41", "４１"),
        "# " + SPACES,
    ],
    ids=lambda _: "",
)
def test_plain_forms_need_no_note(read, content):
    frame = read(content)
    assert_plain(frame)
    assert list(frame) == ["city", "age", "dose"]
    assert (frame.index.name, frame.index.tolist()) == ("line", [2, 3, 4])
    assert frame.attrs["notes"] == []


@pytest.mark.parametrize(
    ("content", "note", "first_line"),
    [
        (PLAIN.encode("cp1252"), "cp1252", 2),
        (PLAIN.encode("utf-16-le"), "utf-16-le", 2),
        (PLAIN.encode().replace("á".encode(), b"\xe1"), "line 3", 2),
        (SEMICOLONS, "decimal commas", 2),
        (SEMICOLONS.replace("1200", "1.200"), "decimal commas", 2),
        (SEMICOLONS.replace("1200", "1\u00a0200"), "decimal commas", 2),
        (SEMICOLONS.replace(";", " "), "decimal commas", 2),
        ("sep=;\n" + SEMICOLONS, "decimal commas", 3),
        ("Trial report\n\n" + PLAIN, "'Trial report'", 4),
        ("Trial report,,\n,,\n" + PLAIN, "'Trial report'", 4),
        ("Trial, second wave\n" + PLAIN, "line 1 above", 3),
        ("Exported,2024,\nBy,me,\n" + PLAIN, "2 lines", 4),
        ("# a, b, c\n# made today\n" + PLAIN, "2 lines", 4),
        ("The trial report\n\n" + SPACES, "line 1 above", 4),
        ("Who,Who,What\n" + PLAIN, "line 1 above", 3),
        (PLAIN.replace("dose\n", "dose\n,years,mg\n"), "units", 3),
        (PLAIN + "Total,156,1201.75\n", "line 5 as a summary", 2),
        (PLAIN + "\nConfidential\n", "line 6 below", 2),
        (PLAIN + "Source: registry, 2024\n", "line 5 below", 2),
        (PLAIN.replace("NA\n", "NA\ncity,age,dose\n"), "repeat", 2),
        (PLAIN.replace("NA\n", "NA\n \n"), "1 empty row", 2),
        (
            '"city" "age" "dose"\n"1" "Zürich" 41 1.5\n'
            '"2" "Málaga" 52 NA\n"3" "Zürich" 63 1200.25\n',
            "row names",
            2,
        ),
    ],
    ids=lambda _: "",
)
def test_what_is_skipped_or_guessed_is_noted(read, content, note, first_line):
    frame = read(content)
    assert_plain(frame)
    assert note in notes(frame)
    assert frame.index[0] == first_line


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",,\n", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "line 1 has numbers"),
        (PLAIN + "Bern,7", "line 5 has 2 cell.*cut short"),
        (PLAIN + "Ber", "line 5 has 1 cell.*cut short"),
        (PLAIN.replace("1.5", "1,5"), "line 2 has 4 cell"),
        (PLAIN.replace("52,", ""), "line 3 has 2 cell"),
        ("id,weight\n1,70,5\n2,80,5\n", "line 2 has 3 cell"),
        ("id x when\n1 0 2024-01-01 10:00\n2 1 2024-01-02 11:00\n", "line 2 has 4 cell"),
        ("a,b\n1,2,3,4\n5,6,7,8\n", "line 2 has 4 cell"),
        (PLAIN.replace("NA", '"NA'), "quote.*line 3"),
        ('a,b\n1,"\n2,x\n3,"\n4,y\n', "quote.*line 2"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        (PLAIN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"PAR1\x15\x04 and no more", "Parquet file is damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "not a readable workbook"),
        (bytes(range(256)), "not delimited text"),
        ('[{"a": 1, "b": 2}]', "not delimited text"),
    ],
    ids=lambda _: "",
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("option", ["encoding", "delimiter", "decimal"])
def test_bad_options(read, option):
    with pytest.raises(InputError, match=f"--{option}"):
        read(PLAIN, **{option: "nonsense"})


def test_bad_paths(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="readable file"):
        read_table(tmp_path)


def test_code_pages(read):
    cities = ["Москва", "Новосибирск", "Екатеринбург", "Казань"]
    content = ("город,x\n" + "".join(f"{city},1\n" for city in cities)).encode("cp1251")
    assert read(content)["город"].tolist() == cities
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"].tolist() == ["Łódź"]


def test_archive_of_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", PLAIN)
    assert_plain(read_table(tmp_path / "t.zip"))


def test_lines_are_counted_across_blocks_and_quoted_line_breaks(read, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_SIZE", 8)
    frame = read('a,b\n1,x\n\n2,x\n3,x\n4,"two\nlines"\n5,"say ""hi"", twice"\n')
    assert frame.index.tolist() == [2, 4, 5, 6, 8]
    assert frame["b"].tolist()[-2:] == ["two\nlines", 'say "hi", twice']


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("x,y\n1.234,1\n800,2\n", None, [1.234, 800]),
        ("x;y\n1.234;1.5\n800;2\n", None, [1.234, 800]),
        ("x;y\n1.234;1,5\n800;2\n", None, [1234, 800]),
        ("x;y\n1,234;1,5\n800;2\n", None, [1.234, 800]),
        ('x,y\n"1,234",1.5\n800,2\n', None, [1234, 800]),
        ("x;y\n1.234;1\n800;2\n", ",", [1234, 800]),
        ("x;y\n1,234;1\n800;2\n", ".", [1234, 800]),
        ("x;y\n1.234;1\n800;2\n", None, None),
        ("x;y\n1,234;1\n800;2\n", None, None),
        ('x,y\n1.234,"1,2"\n800,2\n', None, None),
        ('x,y\n"1,234",1.5\n2.5,2\n', None, None),
    ],
)
def test_a_mark_before_three_digits_needs_evidence(read, content, decimal, expected):
    column = read(content, decimal=decimal)["x"]
    if expected:
        assert column.tolist() == expected
    else:
        with pytest.raises(InputError, match=r"line 2: '1.234' is ambiguous.*--decimal"):
            clean_column(column)


def test_faults_wait_until_the_column_is_used(read):
    frame = read("x,a,a,w\n1,2,3,4\n5,6,7,oops\n8,9,1,2\n")
    assert frame["x"].tolist() == [1, 5, 8]
    with pytest.raises(InputError, match="matches 2 columns"):
        find_column(frame, "a")
    with pytest.raises(InputError, match="'w', line 3: 'oops'"):
        clean_column(frame["w"])


@pytest.mark.parametrize(
    "content",
    [
        "kind,n\nTotal,1\npartial,2\ntotal,3\n",
        "a,b\nNA,NA\n1,2\n3,4\n",
        "a,b\n<5,<2\n7,8\n9,9\n",
        "id,x\np1,oops\np2,1\np3,2\n",
        ",a,b\nr1,x,y\nr2,u,v\nr3,s,t\n",
        "id,2019,2020\n1,2,3\n4,5,6\n7,8,9\n",
        "id,x\np1,1\np2,2\np3,\n",
        "id\na\nb\nc\n",
    ],
)
def test_rows_of_data_are_never_taken_for_decoration(read, content):
    assert read(content).index.tolist() == [2, 3, 4]


def test_a_row_that_may_be_commented_out_is_kept_and_noted(read):
    frame = read("id,x\na,1\n#b,2\nc,3\n")
    assert frame["x"].tolist() == [1, 2, 3]
    assert "# as data, the first on line 3" in notes(frame)


def test_unlabelled_totals(read):
    frame = read("a,b\n" + "".join(f"{i},{2 * i}\n" for i in range(1, 7)) + "21,42\n")
    assert frame["a"].tolist() == [1, 2, 3, 4, 5, 6]
    assert "line 8 as the totals" in notes(frame)


def test_text_columns_stay_verbatim(read):
    frame = read("Sample ID,x\n007,1\n NA ,2\n1e3,3\n", text_columns=["sample id"])
    assert frame["Sample ID"].tolist() == ["007", "NA", "1e3"]


def test_floats_are_rounded_correctly(read):
    values = np.random.default_rng(0).lognormal(0, 20, 2000)
    frame = read("x,y\n" + "".join(f"{value!r},1\n" for value in values.tolist()))
    np.testing.assert_array_equal(frame["x"], values)


def test_raw_trial_file_equals_its_csv():
    raw = read_table(public_data("actg175/ACTG175.txt"))
    path = public_data("actg175/analysis.csv")
    tidy, expected = read_table(path), pd.read_csv(path, dtype=str)
    for name in expected.columns.drop("population"):
        numbers = [float(text) for text in expected[name]]
        np.testing.assert_array_equal(raw[name], numbers)
        np.testing.assert_array_equal(tidy[name], numbers)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (
        [],
        ["Trial report"],
        ["city", "age", "dose", "id", "mixed", "flag", "seen"],
        ["Zürich", 41, 1.5, 7, 1.234, True, datetime.date(2024, 1, 31)],
        ["Málaga", "52", "#N/A", "007", "2,5", False],
        ["Zürich", 63, 1200.25, 8, 300, True],
    ):
        sheet.append(row)
    other = book.create_sheet("Other")
    other.append(["a", "b"])
    other.append([1, 2])
    path = tmp_path / "book.csv"
    book.save(path)
    frame = read_table(path, text_columns=["id"])
    assert_plain(frame)
    assert frame.index.tolist() == [4, 5, 6]
    assert frame["id"].tolist() == ["7", "007", "8"]
    assert frame["mixed"].tolist() == [1.234, 2.5, 300]
    assert clean_column(frame["flag"]).tolist() == [1, 0, 1]
    assert "sheet 'Data'" in notes(frame)
    with pytest.raises(InputError, match=r"line 4.*date"):
        clean_column(frame["seen"])
    for choice in ("other", "3", 3):
        assert read_table(path, sheet=choice)["b"].tolist() == [2]
    with pytest.raises(InputError, match="'Data', 'Other'"):
        read_table(path, sheet="absent")
    other["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(InputError, match="past the limit"):
        read_table(path, sheet="Other")


def test_cells_merged_across_rows_are_noted(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [3, 4], [None, 6]):
        book.active.append(row)
    book.active.merge_cells("A3:A4")
    book.save(path := tmp_path / "book.xlsx")
    frame = read_table(path)
    np.testing.assert_array_equal(frame["x"], [1, 3, np.nan])
    assert "merged across rows, first on line 3" in notes(frame)


@pytest.mark.filterwarnings("error")
def test_opendocument_workbook(tmp_path):
    cell = '<table:table-cell office:value-type="string" office:string-value="{}"/>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>"
        for row in (["x", "y"], [1, 2], [3, 4])
    )
    with zipfile.ZipFile(path := tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="Data">{rows}</table:table>')
    assert read_table(path).to_dict("list") == {"x": [1, 3], "y": [2, 4]}


def test_only_the_values_of_the_sheet_that_is_read_count_towards_the_limits(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [3, 4]):
        book.active.append(row)
    book.active["AMJ1048576"].font = openpyxl.styles.Font(bold=True)
    book.create_sheet("Notes")["A1"] = "Read me"
    book["Notes"]["XFD1000000"] = "A stray value"
    book.save(path := tmp_path / "book.xlsx")
    assert read_table(path)["y"].tolist() == [2, 4]
    # A sheet's stated extent may be wrong, so the refusal must not rest on it.
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "lying.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"A1:XFD1000000", b"A1:A1"))
    with pytest.raises(InputError, match=r"'Notes' has values as far as column XFD.*the limit"):
        read_table(tmp_path / "lying.xlsx", sheet="Notes")


def test_parquet(read):
    original = read(PLAIN).assign(
        age=["41", "52", "63"],
        id=[7, 8, 9],
        grade=pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
    )
    frame = read(original.set_index("city").to_parquet(), text_columns=["id"])
    assert_plain(frame)
    assert (frame.index.name, frame.index.tolist()) == ("row", [1, 2, 3])
    assert frame["id"].tolist() == ["7", "8", "9"]
    assert frame["grade"].dtype == original["grade"].dtype


@pytest.mark.parametrize(
    ("limit", "value"),
    [("FILE_BYTES", 500), ("TABLE_ROWS", 100), ("TABLE_COLUMNS", 2), ("TABLE_CELLS", 100)],
)
def test_limits_apply_after_decompression(read, monkeypatch, limit, value):
    monkeypatch.setattr(grid, f"MAX_{limit}", value)
    with pytest.raises(InputError, match=f"limit of {value} "):
        read(gzip.compress(b"a,b,c\n" + b"1,2,3\n" * 200))


def test_a_plain_file_imports_nothing_heavy(tmp_path):
    (tmp_path / "t.csv").write_text(PLAIN, encoding="utf-8")
    code = (
        "import sys; from cspcr_ppl.tables.reading import read_table; read_table(sys.argv[1]); "
        "print({'jax', 'scipy', 'charset_normalizer', 'python_calamine', 'pyreadstat', 'rdata', "
        "'narwhals'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "t.csv"], text=True)
    assert output.strip() == "set()"
