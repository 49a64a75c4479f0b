import csv

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl.runtime.writing import write_csv


def written(table, path):
    write_csv(table, path, sep="\t", na_rep="NA")
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, delimiter="\t"))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "＝1+1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_formula_is_written_as_text(text, dtype, tmp_path):
    table = pd.DataFrame({text: pd.Series([text, None], dtype=dtype)})
    assert written(table, tmp_path / "t") == [[f"'{text}"], [f"'{text}"], ["NA"]]
    assert table[text][0] == text


def test_numbers_and_plain_text_stay_as_they_are(tmp_path):
    table = pd.DataFrame({"a": [-1.5, -np.inf], "b": ["-1e-3", "-"], "c": [-2, "a=b"]}, [7, 7])
    assert written(table, tmp_path / "t")[1:] == [["-1.5", "-1e-3", "-2"], ["-inf", "-", "a=b"]]


def test_a_carriage_return_starts_no_row(tmp_path):
    assert written(pd.DataFrame({"a": ["b\r=1"]}), tmp_path / "t") == [["a"], ["b\n=1"]]
