"""Arrow's parser must give what our own reader gives, or stand aside."""

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables import grid, reading, regular
from cspcr_ppl.tables.regular import read_regular

ROWS = [f"p{k},{k % 7},{k / 7!r},{'ab'[k % 2]},1.{k % 900 + 100}" for k in range(800)]
HEADER = "id,n,dose,arm,ratio"


def table(middle="p,1,2.5,a,1.234", header=HEADER, last=""):
    return "\n".join([header, *ROWS[:400], middle, *ROWS[400:], last])


def european(middle="p;1;2,5"):
    rows = [f"p{k};{k % 7};{k / 8}".replace(".", ",") for k in range(800)]
    return "\n".join(["id;n;dose", *rows[:400], middle, *rows[400:], ""])


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that even these short files are parsed by several threads."""
    monkeypatch.setattr(regular, "_PIECE_BYTES", 5000)


def outcome(path, **options):
    try:
        return reading.read_table(path, **options)
    except InputError as error:
        return str(error)


def assert_same_as_own_reader(text, tmp_path, monkeypatch, **options):
    (path := tmp_path / "t.csv").write_bytes(text.encode())
    found = outcome(path, **options)
    monkeypatch.setattr(reading, "read_regular", lambda *_: None)
    expected = outcome(path, **options)
    if isinstance(expected, str):
        assert found == expected
    else:
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table().rstrip(),
        table(last="\n\n"),
        table(last="\n").replace("\n", "\r\n"),
        "\ufeff" + table(),
        *(table(f"{name},1,2.5,a,1.234") for name in ("NA", "", " p ", "p#1", "Zoë", "\u00a0p")),
        *(table().replace(",", mark) for mark in ";\t|"),
        european(),
        "id;n\n" + "p;1\n" * 800,
        table(header='"",n,n,"a, b", ratio '),
        table("p,NA,,n/a,."),
        table("NA,NA,NA,NA,NA"),
        table('"p, q","1", 2.5 , Zürich ,+1e3'),
        table("007,1.5,-inf,ＮＡ,1e999"),
        table("p,9007199254740993,.5,arm,5."),
    ],
    ids=lambda _: "",
)
@pytest.mark.parametrize("verbatim", [set(), {"id", "ratio"}], ids=["", "verbatim"])
def test_regular_files_are_parsed_by_arrow(text, verbatim, tmp_path, monkeypatch):
    assert read_regular(text.encode(), None, None, verbatim, []) is not None
    assert_same_as_own_reader(text, tmp_path, monkeypatch, text_columns=verbatim)


@pytest.mark.parametrize(
    "text",
    [
        *map(table, ["", ",,,,", " ,,,,", HEADER, "#p,1,2,a,3", "p,1,2,a", "p,1,2,a,3,4"]),
        *(table(f"p,1,{cell},a,1") for cell in ("oops", '"2,5"', "None", "0x10", "1 200", "−1")),
        *(table(f"p,1,2,{cell},1") for cell in ('"a', ' "a"', '"a\nb"', '"a""b"', '"a"b', "a\0b")),
        table('p,1,2,"a,1\np,1,2,a",1'),
        *map(table, ["p,1,2,a,1\r\r", "p,1,2,a,1\rp,1,2,a,1", '"p\rq",1,2,a,1', '"p""",1,2,a,1']),
        *(table(middle).replace("\n", "\r\n") for middle in ("", ",,,,", '"p\nq",1,2,a,1')),
        table().replace("\n", "\r"),
        "a,b\n" + "".join(f"u{k},v{k}\n" + "a,b\n" * (k == 400) for k in range(800)),
        table(header="Trial\n" + HEADER),
        table(header="\n" + HEADER),
        table(header="sep=,\n" + HEADER),
        table(header=HEADER + "\n,years,mg,,%"),
        table(last="Total,1,2,,3"),
        table(last='p,1,2,"a'),
        table(last="p,1"),
        table().replace("\n", ",\n"),
        table().replace(",", ";").replace(".", ","),
        table().replace(",", " "),
        *map(european, ["p;1,5;2", "p;1.000;2", "p;1,000;2", "p;1;2.5", "p;1;1.234", "p;NA;1,234"]),
        "a;b\n" + "1;2\n" * 400 + "1.000;2\n" + "1;2\n" * 400,
        "a;b\n" + "unknown;1\n" + "1.234;2\n" * 800,
        "a;b\n" + "1,5;2.5\n" * 800,
        "a;b\n" + "u;1,5\n" * 300 + "1.234;2\n" * 800 + "u;1,5\n" * 300,
        "a;b\n" + "1,234;2,5\n" * 800,
        "a\tb\n" + "1,234\t2.5\n" * 800,
        "a;b\n" + "1.234;1\n" * 800,
        "a,b\n" + "1,2\n" * 800 + "800,1600\n",
        "a,b\n" + "u,v\nw,x\n" * 200 + "a,b\n" + "u,v\n" * 400,
        ",b\n" + "1,v\n" * 400 + ",b\n" + "2,v\n" * 400,
        "a,b\n" + "1,\n" * 400 + "1,word\n" + "2,\n" * 400,
        "a,b\n" + "1,None\n2,3\n" * 200 + "1,0\n" + "2,3\n" * 400,
    ],
    ids=lambda _: "",
)
def test_an_irregularity_anywhere_is_read_as_in_a_short_file(text, tmp_path, monkeypatch):
    assert_same_as_own_reader(text, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    "middle", ["", 'p,1,2,"a,1\np,1,2,a",1', 'p,1,2,a,"1', 'p,1,2,a,"1\n"', "\ufeffp,1,2,a,1"]
)
def test_it_does_not_matter_where_a_piece_ends(middle, tmp_path, monkeypatch):
    monkeypatch.setattr(regular, "_PIECE_BYTES", 1)
    assert_same_as_own_reader(table(middle), tmp_path, monkeypatch)


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("text", [table(), european(), european("p;1.000;2")], ids=lambda _: "")
def test_a_given_decimal_mark(text, decimal, tmp_path, monkeypatch):
    assert_same_as_own_reader(text, tmp_path, monkeypatch, decimal=decimal)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_long_file_is_decoded_whatever_its_middle_holds(encoding, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(table("Zoë,1,2.5,a,1.234").encode(encoding))
    frame = reading.read_table(path)
    assert frame.shape == (801, 5) and frame["id"].iloc[400] == "Zoë"


def odd_cell(rng):
    """Something near a numeral, in one of the syntaxes that parsers know."""
    cores = "7 007 1.5 1,5 1.234 1,234 .5 5. 0x10 0XfF 0b1 0o7 0x1p3 1_0 nan NaN nAn nan(1) nan()"
    cores += " snan inf Infinity infinit 1.#INF NA nA null None true ٣ １ 9223372036854775808 ."
    before = ["", "+", "-", " ", "\t", "+-", "--", "0", "\u00a0"]
    after = ["", " ", "e3", "E-400", "e400", "e", "d2", "f", "L", "%", "\0", "\x1a"]
    cell = rng.choice(cores.split())
    if rng.random() < 0.4:
        cell = before[rng.integers(len(before))] + cell
    if rng.random() < 0.3:
        cell += after[rng.integers(len(after))]
    return f'"{cell}"' if rng.random() < 0.2 else cell


@pytest.mark.parametrize(
    ("delimiter", "usual"), [(",", "3"), (";", "3"), (";", "2,5"), ("\t", "2.5"), (";", "word")]
)
def test_a_random_cell_reads_alike_by_both_readers(delimiter, usual, tmp_path, monkeypatch):
    monkeypatch.setattr(regular, "_END_LINES", 4)
    rng, parsed = np.random.default_rng(0), 0
    rows = "".join(f"{k}{delimiter}{usual}\n" for k in range(5))
    for cell in ["0x10", "nan(1)", *(odd_cell(rng) for _ in range(80))]:
        text = f"a{delimiter}b\n{rows}1{delimiter}{cell}\n{rows}"
        if read_regular(text.encode(), None, None, set(), []) is not None:
            parsed += 1
            with monkeypatch.context() as patch:
                assert_same_as_own_reader(text, tmp_path, patch)
    assert parsed >= 3


def test_limits_hold(monkeypatch):
    monkeypatch.setattr(grid, "MAX_TABLE_CELLS", 4000)
    with pytest.raises(InputError, match="limit of 4,000 cells"):
        read_regular(table().encode(), None, None, set(), [])
