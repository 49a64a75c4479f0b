from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl.data.cleaning import clean_column, match_value, row_name
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column

NAN = np.nan


def clean(values):
    return clean_column(pd.Series(values, name="c"))


def test_find_column():
    frame = pd.DataFrame(columns=["Age ", "dose", "DOSE", "body  mass", 3])
    found = [find_column(frame, name) for name in ("age", "DOSE", "Body Mass", "3")]
    assert found == ["Age ", "DOSE", "body  mass", 3]
    with pytest.raises(InputError, match="matches 2 columns"):
        find_column(frame, "Dose")
    with pytest.raises(InputError, match=r"in the target\. Did you mean 'body  mass'"):
        find_column(frame, "bodymas", table="the target")


def test_row_name():
    lines = pd.Series([0], pd.Index([12], name="line"))
    assert row_name(lines.index, 0) == "line 12"
    assert row_name(pd.Index([12]), 0) == "row 12"
    both = pd.concat({"source": lines, "target": lines})
    assert row_name(both.index, 1) == "line 12 of the target table"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.array([1, None], dtype="Int8"), [1, NAN]),
        (pd.array([True, None], dtype="boolean"), [1, NAN]),
        (pd.array([1.5, None], dtype="double[pyarrow]"), [1.5, NAN]),
        ([" 1.5", "−2", "1e3", "NA", ".", "", "#N/A", "None"], [1.5, -2, 1000] + [NAN] * 5),
        ([Decimal("1.5"), 2, "3", pd.NA], [1.5, 2, 3, NAN]),
        (["1,5", 1.234, "0,125"], [1.5, 1.234, 0.125]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234", "800"], [1.234, 800]),
        (["Yes", "no ", "TRUE", "n", "null", True, 0], [1, 0, 1, 0, NAN, 1, 0]),
        (["T", "f"], [1, 0]),
        (["True", "None"], [1, NAN]),
        (pd.Categorical(["yes", "no"]), [1, 0]),
        (pd.Categorical([True, False]), [1, 0]),
        ([None, None], [NAN, NAN]),
        ([], []),
    ],
)
def test_numbers(values, expected):
    result = clean(values)
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize(
    ("values", "categories", "codes"),
    [
        (["M", "F", "f ", "F", "NA"], ["F", "M"], [1, 0, 0, 0, -1]),
        (["F", "F"], ["F"], [0, 0]),
        (["T", "N"], ["N", "T"], [1, 0]),
        (["Y", "N", "U"], ["N", "U", "Y"], [2, 0, 1]),
        (["None", "mild", "Severe"], ["mild", "None", "Severe"], [1, 0, 2]),
        (["é", "e\u0301", "é ", "b", "b."], ["b", "é"], [1, 1, 1, 0, 0]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"], [0, 1, 2]),
        (["10 mg", "20 mg"], ["10 mg", "20 mg"], [0, 1]),
        (pd.Categorical([10, 2, None], [10, 5, 2]), [2, 10], [1, 0, -1]),
        (pd.Categorical(["1", "2", "3+"]), ["1", "2", "3+"], [0, 1, 2]),
        (pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"], ordered=True), ["lo", "hi"], [1, 0]),
    ],
)
def test_categories(values, categories, codes):
    result = clean(values).cat
    assert (result.categories.tolist(), result.codes.tolist()) == (categories, codes)
    assert result.ordered == getattr(values, "ordered", False)


def test_merged_spellings_are_noted():
    assert clean(["a", "a", "A", "b"]).attrs["notes"] == ["In column 'c', read 'A' as 'a'."]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1", "oops", "3"], "row 1: 'oops' is not a plain number"),
        (["1", "-", "3"], "row 1: '-' is not a plain number"),
        (["1", "10²", "3"], "row 1: '10²' is not a plain number"),
        (["1", "None", "2"], "row 1: 'None' is not a plain number"),
        (["ND"] * 30 + [str(i) for i in range(20)], "row 0: 'ND'.*30 such values"),
        ([f"{i}%" for i in range(20)], "row 0: '0%' is not a plain number"),
        ([1.0, -np.inf], "row 1: '-inf' is infinite"),
        (["1", "1e999"], "row 1: '1e999' is infinite"),
        (["12", "1,234"], "row 1: '1,234' is ambiguous"),
        (["1.5", "2,5", "3.5"], "row 1: '2,5' does not have the decimal mark"),
        (["", "31/01/2024"], "row 1.*is a date"),
        (["31 Jan 2024"], "row 0.*is a date"),
        (pd.to_datetime([None, "2024-01-31"]), "row 1.*is a date"),
        (pd.to_timedelta([1], unit="D"), "row 0.*is a date or time"),
        ([1, [2, 3]], "row 1.*not a single value"),
        ([1j], "row 0.*neither a real number"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(InputError, match=f"Column 'c', {message}"):
        clean(values)


def test_any_index_is_kept_and_the_input_is_untouched():
    index = pd.MultiIndex.from_tuples([("source", 1), ("source", 1), ("target", 1)])
    values = pd.Series(["b", "B ", "a"], index, name="c")
    result = clean_column(values)
    assert result.index.equals(index) and result.name == "c"
    assert result.cat.codes.tolist() == [1, 1, 0]
    assert values.tolist() == ["b", "B ", "a"]


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([1.0, 0.0, NAN], "1"),
        ([1.0, 0.0, NAN], "yes"),
        ([0.5, 2.0, NAN], "0,5"),
        (["target", "source", None], "Target "),
        (pd.Categorical([2, 1, None]), "2.0"),
    ],
)
def test_match_value(values, wanted):
    assert match_value(clean(values), wanted).tolist() == [True, False, False]


@pytest.mark.parametrize("wanted", ["3", "yes", "nan"])
def test_match_value_lists_what_is_there(wanted):
    with pytest.raises(InputError, match=r"its values: '1', '2'\."):
        match_value(clean([1, 2, None]), wanted)
