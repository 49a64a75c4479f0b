"""A date, time or number that Python cannot hold spoils only its own column."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pytest
from pyarrow import parquet

from cspcr_ppl import Data, InputError, read_table
from cspcr_ppl.data.cleaning import clean_column
from cspcr_ppl.data.frames import as_frame
from tests.tables.writers import r_class, r_tibble, r_vector, rds


def stored(kind, number):
    return pa.array([1, number, 2000], f"int{kind.bit_width}").view(kind)


FAR_DAYS = stored(pa.date32(), 3_000_000)
WILD = [
    FAR_DAYS,
    FAR_DAYS.dictionary_encode(),
    stored(pa.date32(), -(2**31) + 1),
    stored(pa.time64("us"), 10**12),
    stored(pa.time64("ns"), 10**18),
    stored(pa.timestamp("us"), 2**63 - 1),
    stored(pa.timestamp("us", "Asia/Tokyo"), 253_402_300_799 * 10**6),
    stored(pa.timestamp("us", "Mars/Olympus"), 5),
    stored(pa.duration("s"), 2**63 - 1),
]


@pytest.mark.parametrize("column", WILD, ids=lambda column: str(column.type))
def test_the_rest_of_a_parquet_or_arrow_table_is_read(column, tmp_path):
    table = pa.table({"x": [4, 5, 6], "until": column})
    parquet.write_table(table, path := tmp_path / "t")
    for frame in (read_table(path), as_frame(table)):
        assert frame["x"].tolist() == [4, 5, 6] and frame["until"].nunique() == 3
        with pytest.raises(InputError, match=r"Column 'until', row \d: .* is a date or time"):
            clean_column(frame["until"])


def test_the_dates_beside_a_far_one_are_kept():
    assert as_frame(pa.table({"d": FAR_DAYS}))["d"].tolist() == [
        datetime.date(1970, 1, 2),
        "3000000 (date or time out of range)",
        datetime.date(1975, 6, 24),
    ]


def test_far_dates_in_a_list_and_huge_numbers(tmp_path):
    lists = pa.ListArray.from_arrays([0, 1, 2, 3], FAR_DAYS)
    huge = pa.array([1, 10**75, 2], pa.decimal256(76, 0))
    parquet.write_table(pa.table({"list": lists, "huge": huge}), path := tmp_path / "t")
    frame = read_table(path, text_columns="list")
    assert clean_column(frame["huge"]).tolist() == [1, 1e75, 2]
    with pytest.raises(InputError, match=r"'list', row 1: .* is not a single value"):
        Data(x=[0, 1, 1], cluster=frame["list"])
    with pytest.raises(InputError, match=r"'x', row 1: .* is infinite"):
        Data(x=[1, 10**400, 2])


def test_polars_and_pandas_hold_more_than_python():
    far = stored(pa.timestamp("us", "Asia/Tokyo"), 2**62)
    wide = polars.Series([1, 10**30, 2], dtype=polars.Int128)
    frame = as_frame(polars.DataFrame({"t": polars.from_arrow(far), "wide": wide}))
    assert frame["wide"].tolist() == [1, 10**30, 2]
    for times in (frame["t"], far.to_pandas()):
        with pytest.raises(InputError, match="is a date or time"):
            clean_column(times)
        assert len(Data(x=[0, 1, 1], cluster=times).sampling.cluster.categories) == 3


def test_dates_with_gaps_are_not_filled():
    z = {"seen": pd.to_datetime(["2020-01-01", None, "2020-01-03"])}
    with pytest.raises(InputError, match=r"'seen', row 0: .* is a date or time"):
        Data(x=[0, 1, 1], z=z, missing="indicate")


def test_rs_far_dates_keep_their_values(tmp_path):
    days = r_vector([1.0, 2_932_896.0, np.inf, np.nan], **r_class("Date"))
    (path := tmp_path / "t").write_bytes(rds(r_tibble(4, until=days)))
    assert read_table(path)["until"].tolist() == [
        datetime.datetime(1970, 1, 2),
        datetime.datetime(9999, 12, 31),
        "inf (date or time out of range)",
        None,
    ]


def workbook(path, number, form):
    book = openpyxl.Workbook()
    for row in ([], ["x", "when"], [1, 0.25], [2, number], [3, 2.5]):
        book.active.append(row)
    for cell in book.active["B"][2:]:
        cell.number_format = form
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("number", "form"), [(-1e20, "yyyy-mm-dd"), (-1e20, "hh:mm"), (1e9, "[h]:mm:ss")]
)
def test_a_workbooks_wild_date_is_named(number, form, tmp_path):
    with pytest.raises(InputError, match="line 4 has a date or time that is out of range"):
        read_table(workbook(tmp_path / "t.xlsx", number, form))
