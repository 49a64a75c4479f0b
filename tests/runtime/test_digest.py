import functools
import os
import subprocess
import sys
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from cspcr_ppl.runtime.digest import NotPlainError, digest


@dataclass
class Point:
    x: object
    cache: dict = field(default_factory=dict, compare=False)


@dataclass
class Other:
    x: object


class Scale(NamedTuple):
    x: float

    def __call__(self, z):
        return self.x * z


def values():
    frame = pd.DataFrame({"a": [1, 2], "b": ["p", None]})
    return [
        *(None, 1, 1.0, True, "1", b"1", [1], [[1], 2], [[1, 2]], ["a", "b"], ["ab"], {1}, {1: 1}),
        *(np.zeros(2), np.zeros((2, 1)), np.zeros(2, int), np.array([0, None]), Point(1), Other(1)),
        *(frame, frame[::-1], frame.set_axis([5, 6]), frame.rename(columns=str.upper), frame["a"]),
        *(pd.Categorical(["p"]), pd.Categorical(["p"], ordered=True), pd.Timestamp("2020-01-01")),
    ]


def test_only_equal_data_shares_a_digest():
    first, second = ([digest(value) for value in values()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


def test_layout_and_caches_do_not_count():
    matrix = np.arange(6.0).reshape(2, 3)
    assert digest(matrix) == digest(np.asfortranarray(matrix))
    assert digest([np.float64(0.5), np.int32(2), np.str_("a")]) == digest((0.5, 2, "a"))
    assert digest(Point(1, {"filled": len})) == digest(Point(1))


@pytest.mark.parametrize(
    "value", [len, lambda: 0, functools.partial(max, 1), Scale(2), Point, np, threading.Lock()]
)
def test_code_and_opaque_objects_are_refused_at_any_depth(value):
    with pytest.raises(NotPlainError, match="Only plain data"):
        digest({"inner": [Point(value)]})


def test_another_process_agrees():
    code = "from cspcr_ppl.runtime.digest import digest; print(digest([set('abcdef'), 0.1]))"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    found = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert found.strip() == digest([set("abcdef"), 0.1])
