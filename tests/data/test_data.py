import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.runtime.files import atomic_path
from cspcr_ppl.runtime.seeds import as_seed, stream

FRAME = pd.DataFrame(
    {
        "treat": ["yes", "no", "yes", "no"],
        "site": ["c", "a", "b", "a"],
        "age": [30, 40, 50, 60],
        "sick": [True, False, False, True],
        "grade": pd.Categorical(["hi", "lo", "mid", "lo"], ["lo", "mid", "hi"], ordered=True),
    },
    index=[10, 20, 30, 40],
)


def test_frames_are_encoded():
    data = cs.Data.from_frame(FRAME, x="treat", z=["site", "age"], v="sick", y="grade")
    assert data.x.tolist() == [1, 0, 1, 0]
    assert data.z.tolist() == [[0, 1, 30], [0, 0, 40], [1, 0, 50], [0, 0, 60]]
    assert data.z_names == ["site=b", "site=c", "age"]
    assert (data.v.tolist(), data.y.tolist()) == ([1, 0, 0, 1], [2, 0, 1, 0])


def test_column_vectors_are_flattened_and_the_input_is_copied():
    x = np.arange(4.0)[:, None]
    data = cs.Data(x=x, z=x[:, 0], v=x, y=x > 1)
    x[:] = np.nan
    assert (data.x.shape, data.z.shape, data.v.shape, data.y.shape) == ((4,), (4, 1), (4,), (4,))
    assert data.x.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="read-only"):
        data.x[0] = 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"z": [[1, 2], [3, np.nan], [5, 6], [7, 8]]}, "'z1' of Z has a missing value in row 1"),
        ({"y": [1, 2, np.inf, 4]}, "'y' of Y has an infinite value in row 2"),
        (
            {"z": FRAME.assign(age=[1, None, 2, 3])[["age"]]},
            "'age' of Z .* missing value in row 20",
        ),
        ({"v": ["a", np.nan, "b", "a"]}, "missing value in row 1"),
        ({"v": np.ma.array([1, 2, 3, 4], mask=[0, 0, 1, 0])}, "masked value in row 2"),
        ({"y": [1, 2, 3]}, "same length.*'y': 3"),
        ({"y": np.ones((4, 2))}, "one column"),
        ({"y": FRAME.site}, "3 unordered categories"),
        ({"z": pd.date_range("2020", periods=4).to_series()}, "datetime"),
        ({"z": np.ones((4, 3001))}, "limit of 3,000"),
        ({"z": FRAME.age, "y": FRAME.age[::-1]}, "different orders"),
    ],
)
def test_bad_arrays(given, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Data(x=[0, 1, 0, 1], **given)


def test_bad_names():
    with pytest.raises(cs.InputError, match="'age'"):
        cs.Data.from_frame(FRAME, x="treat", z=["agee"])
    with pytest.raises(cs.InputError, match="'age' is given twice, as Z and as V"):
        cs.Data.from_frame(FRAME, x="treat", z=["age"], v=["age"])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(RuntimeError), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_streams_are_not_the_users_own():
    assert stream(0).random() != np.random.default_rng(0).random()
    assert as_seed(np.random.default_rng(1)) == as_seed(np.random.default_rng(1))
    with pytest.raises(cs.InputError, match="rng"):
        as_seed(0.5)


def test_a_mask_that_keeps_every_row_copies_nothing():
    data = cs.Data(x=np.arange(5.0), z=np.arange(10.0).reshape(5, 2) ** 2)
    assert np.shares_memory(data[np.ones(5, bool)].z, data.z)
    assert data[np.ones(5, int)].x.tolist() == [1.0] * 5
    with pytest.raises(IndexError):
        data[np.ones(4, bool)]


def test_events_and_weights_are_cleaned_as_in_the_one_call_and_labels_are_kept():
    rows = {"x": [0, 1, 1], "y": [3.0, 4, 5]}
    sampling = cs.Data(**rows, event=["Y", "n", " yes"], row_weights=["1,5", "2", "0,25"]).sampling
    assert sampling.event.tolist() == [True, False, True]
    assert sampling.row_weights.tolist() == [1.5, 2, 0.25]
    assert cs.Data(**rows, cluster=["EU", "NA", "EU"]).sampling.cluster.codes.tolist() == [0, 1, 0]
    with pytest.raises(cs.InputError, match="'cluster', row 1: a missing value names no cluster"):
        cs.Data(**rows, cluster=["a", None, "b"])
