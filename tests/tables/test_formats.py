import datetime
import struct
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from cspcr_ppl.data.cleaning import clean_column
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables import grid, r_files
from cspcr_ppl.tables.reading import read_table
from tests.tables.writers import (
    NA_INTEGER,
    WRITERS,
    r_class,
    r_tibble,
    r_vector,
    rds,
    write_sav,
)

NAN = np.nan
TRIAL = pd.DataFrame(
    {
        "id": [1001, 1002, 1003, 1004] * 50,
        "dose": [0.1, NAN, -2.5e-7, 0] * 50,
        "city": ["Zürich", "Leeds", "", "Leeds"] * 50,
        "drug": pd.Categorical(["z", "a", None, "m"] * 50, ["z", "a", "m"]),
        "died": pd.Categorical(["Yes", "No", "No", "Yes"] * 50, ["Yes", "No"]),
    }
)
STATISTICAL = [name for name in WRITERS if name not in ("csv", "xlsx", "parquet")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def saved(kind, path):
    WRITERS[kind](TRIAL, path := path.with_suffix(f".{kind}"))
    return path.rename(path.with_name("nameless"))


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_same_columns(kind, path):
    frame = read_table(saved(kind, path), text_columns=["ID"])
    assert list(frame) == list(TRIAL) and len(frame) == 200
    assert frame["id"].tolist()[:2] == ["1001", "1002"]
    np.testing.assert_array_equal(frame["dose"], TRIAL["dose"])
    city, drug, died = (clean_column(frame[name])[:4] for name in ("city", "drug", "died"))
    assert (list(city.cat.categories), list(city.cat.codes)) == (["Leeds", "Zürich"], [1, 0, -1, 0])
    assert (list(drug.cat.categories), list(drug.cat.codes)) == (["a", "m", "z"], [2, 0, -1, 1])
    assert not drug.cat.ordered
    assert died.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("kind", STATISTICAL)
@pytest.mark.parametrize("lost", [30, 160])
def test_a_file_that_is_cut_short_is_refused(kind, lost, path):
    path = saved(kind, path)
    path.write_bytes(path.read_bytes()[: -lost - 300 * (kind == "old.dta")])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_an_old_stata_file_that_has_lost_its_last_labels_says_so(path):
    path = saved("old.dta", path)
    assert not read_table(path).attrs["notes"]
    path.write_bytes(path.read_bytes()[:-30])
    assert "lacks the value labels of 'died'" in read_table(path).attrs["notes"][0]


@pytest.mark.parametrize("kind", STATISTICAL)
@pytest.mark.parametrize(
    ("limit", "value"), [("TABLE_ROWS", 150), ("TABLE_COLUMNS", 4), ("TABLE_CELLS", 900)]
)
def test_limits_hold_before_the_rows_are_read(kind, limit, value, path, monkeypatch):
    def header_only(reader):
        def read(*arguments, **options):
            assert options.get("metadataonly")
            return reader(*arguments, **options)

        return read

    path = saved(kind, path)
    monkeypatch.setattr(grid, f"MAX_{limit}", value)
    for name in ("read_dta", "read_sav", "read_sas7bdat", "read_xport"):
        monkeypatch.setattr(pyreadstat, name, header_only(getattr(pyreadstat, name)))
    with pytest.raises(InputError, match=f"limit of {value} "):
        read_table(path)


def test_limits_hold_for_spss_files_that_pack_rows_or_hide_their_number(path, monkeypatch):
    write_sav(pd.DataFrame({"note": ["a" * 200] * 500}), path, compress=True)
    monkeypatch.setattr(grid, "MAX_FILE_BYTES", 50_000)
    assert path.stat().st_size < 5_000
    with pytest.raises(InputError, match="limit of 50,000 bytes"):
        read_table(path)
    pyreadstat.write_por(TRIAL[["id"]], path)
    assert read_table(path)["ID"].tolist() == TRIAL["id"].tolist()
    monkeypatch.setattr(grid, "MAX_TABLE_ROWS", 199)
    with pytest.raises(InputError, match="limit of 199 rows"):
        read_table(path)


def test_limits_hold_before_an_r_file_is_parsed(path, monkeypatch):
    path.write_bytes(rds(r_tibble(2_000_000_000, a=b"not a vector")))
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read_table(path)
    symbol = struct.pack(">iiii", 2, 1, 0x40009, 14) + b"compact_intseq"
    end = struct.pack(">i", 254)
    sequence = struct.pack(">i", 238) + symbol + end + r_vector([2e7, 1.0, 1.0]) + end
    path.write_bytes(rds(sequence))
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read_table(path)
    monkeypatch.setattr(r_files, "MAX_TEXT_CELLS", 100)
    with pytest.raises(InputError, match="limit of 100 cells of text"):
        read_table(saved("rds", path))


@pytest.mark.parametrize(("kind", "module"), [("dta", "pyreadstat"), ("rds", "rdata.parser")])
def test_a_reader_that_is_absent_names_its_extra(kind, module, path, monkeypatch):
    path = saved(kind, path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"cspcr-ppl\[formats\]"):
        read_table(path)


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([40, 55, 80], {80: "80 or older"}, [40, 55, 80]),
        ([1, 2, 3, 4, 5], {1: "never", 5: "always"}, [1, 2, 3, 4, 5]),
        ([0, 1, 2, 3], {0: "0", 1: "1", 2: "2", 3: "3 or more"}, [0, 1, 2, 3]),
        ([1, 2], {9: "refused"}, [1, 2]),
        ([2, 1], {1: "men", 2: "women", 9: "refused"}, ["women", "men"]),
        ([1, 2, 3, 7], {1: "a", 2: "b", 3: "c"}, ["a", "b", "c", "7"]),
        ([1, 2, 3], {1: "a", 2: "other", 3: "other"}, ["a", "other", "other"]),
        (["EU", "NA", "AF"], {"EU": "Europe", "NA": "America"}, ["Europe", "America", "AF"]),
    ],
)
def test_labels_name_categories_or_annotate_a_number(values, labels, expected, path):
    pyreadstat.write_sav(pd.DataFrame({"a": values}), path, variable_value_labels={"a": labels})
    assert read_table(path)["a"].tolist() == expected


def test_only_a_declared_order_is_an_order(path):
    frame = TRIAL[["drug"]].assign(grade=TRIAL["drug"].cat.as_ordered())
    frame.to_stata(path, write_index=False)
    assert [values.cat.ordered for _, values in read_table(path).items()] == [False, False]
    write_sav(frame, path, variable_measure={"drug": "nominal", "grade": "ordinal"})
    from_spss = read_table(path)
    factor = partial(r_vector, [1, 2, 3], levels=r_vector(["z", "a", "m"]))
    drug, grade = factor(**r_class("factor")), factor(**r_class("ordered", "factor"))
    path.write_bytes(rds(r_tibble(3, drug=drug, grade=grade)))
    for found in (from_spss, read_table(path)):
        assert found.dtypes.tolist() == frame.dtypes.tolist()


def test_declared_missing_values_are_missing_and_others_are_not(path):
    frame = pd.DataFrame({"a": [1.0, -9, 97, 99, -1], "b": ["x", "DK", "y", "x", "y"]})
    declared = {"a": [{"lo": 97, "hi": 99}, -9], "b": ["DK"]}
    labels = {"a": {-9: "refused"}}
    pyreadstat.write_sav(frame, path, missing_ranges=declared, variable_value_labels=labels)
    found = read_table(path)
    np.testing.assert_array_equal(found["a"], [1, NAN, NAN, NAN, -1])
    assert found["b"].isna().tolist() == [False, True, False, False, False]
    pyreadstat.write_dta(
        pd.DataFrame({"a": [1, "r", 2]}),
        path,
        missing_user_values={"a": ["r"]},
        variable_value_labels={"a": {1: "yes", 2: "no", "r": "refused"}},
    )
    np.testing.assert_array_equal(clean_column(read_table(path)["a"]), [1, NAN, 0])


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_dates_are_not_read_as_numbers(kind, path):
    frame = pd.DataFrame({"seen": [datetime.date(2024, 1, 31)] * 9, "n": range(9)})
    getattr(pyreadstat, f"write_{kind}")(frame, path)
    with pytest.raises(InputError, match="row 1: '2024-01-31' is a date"):
        clean_column(read_table(path)["seen"])


def test_a_date_out_of_range_does_not_stop_the_other_columns(path):
    frame = pd.DataFrame({"seen": [1e9, 0], "n": [1.0, 2]})
    pyreadstat.write_dta(frame, path, variable_format={"seen": "%td"})
    found = read_table(path)
    assert found["n"].tolist() == [1, 2] and "dates as the numbers" in found.attrs["notes"][0]


@pytest.mark.parametrize("kind", ["xpt", "dta"])
def test_text_in_a_code_page(kind, path):
    path = saved(kind, path)
    path.write_bytes(path.read_bytes().replace("Zürich".encode(), b"Z\xfcrich "))
    found = read_table(path)
    assert found["city"][1] == "Zürich" and "cp1252" in found.attrs["notes"][0]
    assert read_table(path, encoding="cp1251")["city"][1] == "Zьrich"


def test_a_transport_file_of_two_data_sets_is_refused(path):
    content = saved("v5.xpt", path).read_bytes()
    path.write_bytes(content + content[240:])
    with pytest.raises(InputError, match="2 data sets"):
        read_table(path)


def test_the_columns_that_r_packages_make(path):
    def labelled(values, labels, **more):
        codes = r_vector(list(labels), names=r_vector(list(labels.values())))
        return r_vector(values, labels=codes, **more, **r_class("haven_labelled", "double"))

    wide = np.array([2**53 + 1, -(2**63), 7]).view(float).tolist()
    tibble = r_tibble(
        3,
        arm=labelled([2.0, 1.0, 9.0], {1.0: "drug", 2.0: "placebo"}, na_values=r_vector([9.0])),
        age=labelled([80.0, 41.0, -8.0], {80.0: "80+"}, na_range=r_vector([-9.0, -1.0])),
        count=r_vector([1, NA_INTEGER, 3]),
        site=r_vector([1, 2, NA_INTEGER], levels=r_vector(["a", None]), **r_class("factor")),
        id=r_vector(wide, **r_class("integer64")),
        seen=r_vector([19753.0, NAN, 0.0], **r_class("Date")),
        scaled=r_vector([0.5, 1.5, 2.5], dim=r_vector([3, 1])),
        pairs=r_vector([0.5] * 6, dim=r_vector([3, 2])),
    )
    path.write_bytes(rds(tibble))
    frame = read_table(path, text_columns=["id"])
    assert frame["arm"].tolist()[:2] == ["placebo", "drug"] and pd.isna(frame["arm"][3])
    np.testing.assert_array_equal(
        frame[["age", "count", "scaled"]].T, [[80, 41, NAN], [1, NAN, 3], [0.5, 1.5, 2.5]]
    )
    assert frame["site"].isna().tolist() == [False, True, True]
    assert frame["id"].tolist() == ["9007199254740993", "", "7"]
    for name, problem in {"seen": "2024-01-31.*is a date", "pairs": "not a single value"}.items():
        with pytest.raises(InputError, match=problem):
            clean_column(frame[name])


@pytest.mark.parametrize("layout", ["xdr", "ascii"])
def test_one_of_several_r_data_frames_must_be_named(layout, path):
    frames = {"early": TRIAL[["id"]], "late": TRIAL[["dose"]]}
    rdata.write_rda(path, frames, file_format=layout, compression="xz")
    with pytest.raises(InputError, match=r"'early', 'late'\. Give --sheet"):
        read_table(path)
    assert [list(read_table(path, sheet=name)) for name in ("Late", 1)] == [["dose"], ["id"]]
    rdata.write_rds(path, np.arange(3.0), file_format=layout)
    with pytest.raises(InputError, match="no data frame"):
        read_table(path)
