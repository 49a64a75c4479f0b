import numpy as np
import pytest

from cspcr_ppl.diagnostics.verdict.of_columns import code_checks

N = 1000
HONEST = {
    "normal": lambda r: r.normal(size=N),
    "income": lambda r: r.lognormal(10, 1, N).round() * (r.random(N) < 0.6),
    "age": lambda r: r.integers(18, 86, N),
    "scale": lambda r: r.integers(1, 6, N),
    "binary": lambda r: r.integers(2, size=N),
    "score": lambda r: r.integers(41, size=N),
    "zeros far from the rest": lambda r: r.normal(2000, 5, N) * (r.random(N) < 0.5),
    "top code": lambda r: np.minimum(r.exponential(40, N), 99),
    "top-coded count": lambda r: np.minimum(r.negative_binomial(0.5, 0.2, N), 9),
    "bottom code": lambda r: np.maximum(r.normal(0, 8, N), -9),
    "tail below zero": lambda r: r.normal(12, 5, N).round(),
    "doses": lambda r: r.choice([1, 3, 9], N),
    "change": lambda r: r.choice([-1, 0, 1], N),
    "few values": lambda r: r.choice([1, 99], N),
    "constant": lambda r: np.full(N, 999),
    "empty": lambda r: np.full(N, np.nan),
}


def missing_code_check(name, values):
    return next(iter(code_checks({name: values})), None)


def column(name, seed=0):
    return HONEST[name](np.random.default_rng(seed)).astype(float)


@pytest.mark.parametrize("name", HONEST)
def test_honest_columns_pass(name):
    assert [seed for seed in range(30) if missing_code_check("c", column(name, seed))] == []


@pytest.mark.parametrize(
    ("name", "codes", "rows", "shown", "level"),
    [
        ("normal", [-999], 100, "-999", "unreliable"),
        ("normal", [-999], 1, "-999", "unreliable"),
        ("normal", [-999], 800, "-999", "unreliable"),
        ("normal", [-9], 20, "-9", "caution"),
        ("normal", [-999, 9999], 20, "-999, 9999", "unreliable"),
        ("normal", [np.float32(999.9)], 20, "999.9", "unreliable"),
        ("normal", [-32768], 20, "-32768", "unreliable"),
        ("income", [-9, -8], 20, "-9, -8", "caution"),
        ("income", [9999999], 20, "9999999", "unreliable"),
        ("age", [99], 20, "99", "caution"),
        ("age", [-1], 20, "-1", "caution"),
        ("scale", [8, 9], 20, "8, 9", "caution"),
        ("binary", [9], 20, "9", "unreliable"),
        ("score", [77, 88, 99], 30, "77, 88, 99", "caution"),
    ],
)
def test_codes_are_named(name, codes, rows, shown, level):
    values = column(name)
    values[:rows], values[-1] = np.resize(codes, rows), np.nan
    check = missing_code_check("c", values)
    assert check.level == level and check.value.startswith(f"{shown} in {rows} row")
    assert f"na_values={{'c': [{shown}]}}" in check.advice


def test_a_stray_value_beyond_a_pile_does_not_hide_it():
    values = np.r_[column("scale"), [99] * 30, 140]
    assert missing_code_check("c", values).value == "99 in 30 rows"
