"""What must hold for any table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cspcr_ppl as cs
from tests.analysis.admissions import ROLES, study

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
quick = settings(
    max_examples=12, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)


@quick
@given(
    seed=st.integers(0, 1000),
    x=st.sampled_from(["treated", "ward", "marker", "stay"]),
    y=st.sampled_from(["died", "age"]),
    weights=st.sampled_from(["surrogate", "full"]),
    scale=st.floats(1e-4, 1e4),
    offset=st.floats(-1000, 1000),
    random=st.randoms(),
)
def test_names_order_units_and_codes_do_not_matter(seed, x, y, weights, scale, offset, random):
    frames = study(200, seed)
    roles = {"x": x, "y": y} | {k: [c for c in ROLES[k] if c not in (x, y)] for k in "zv"}
    names = dict(zip(frames[0], random.sample("abcdefgh", 8), strict=True))
    wards = dict(zip(["east", "north", "west"], random.sample("PQR", 3), strict=True))

    def disguised(frame):
        units = {name: (frame[name] + offset) * scale for name in ("age", "marker", "stay")}
        flips = {
            k: frame[k].map({0: "up", 1: "down"})
            for k in ("treated", "fever", "died")
            if k in frame
        }
        frame = frame.assign(**units, **flips, ward=frame.ward.map(wards), sex=frame.sex == "F")
        return frame[random.sample(list(frame), frame.shape[1])].rename(columns=names)

    renamed = {k: names[roles[k]] for k in "xy"}
    renamed |= {k: [names[c] for c in random.sample(roles[k], len(roles[k]))] for k in "zv"}
    before = cs.shifted_ci_test(*frames, **roles, weights=weights, rng=seed)
    after = cs.shifted_ci_test(*map(disguised, frames), **renamed, weights=weights, rng=seed)
    assert after.statistic == pytest.approx(before.statistic, rel=1e-5)
    assert after.pvalue == pytest.approx(before.pvalue, rel=1e-4)


def awkward(kind, frame, rng):
    n = len(frame)
    return {
        "duplicate": lambda: {"odd": frame.age},
        "constant": lambda: {"odd": np.full(n, 0.1)},
        "separates x": lambda: {"odd": frame.treated + 0.1 * rng.random(n)},
        "equals x": lambda: {"odd": frame.treated},
        "separates y": lambda: {"odd": frame.get("died", frame.fever) + 0.1 * rng.random(n)},
        "outlier": lambda: {"odd": np.r_[1e9, rng.normal(size=n - 1)]},
        "rare": lambda: {"odd": np.arange(n) == 0},
        "wide": lambda: {f"odd{k}": rng.normal(size=n) for k in range(n + 20)},
    }[kind]()


@pytest.mark.parametrize("role", ["z", "v"])
@pytest.mark.parametrize(
    "kind",
    ["duplicate", "constant", "separates x", "equals x", "separates y", "outlier", "rare", "wide"],
)
@settings(quick, max_examples=3)
@given(
    seed=st.integers(0, 1000), n=st.integers(30, 80), weights=st.sampled_from(["surrogate", "full"])
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_columns_give_a_pvalue_or_a_named_cause(role, kind, seed, n, weights):
    rng = np.random.default_rng(seed)
    frames = [pd.concat([f, pd.DataFrame(awkward(kind, f, rng))], axis=1) for f in study(n, seed)]
    roles = ROLES | {role: ROLES[role] + [name for name in frames[0] if name.startswith("odd")]}
    try:
        result = cs.shifted_ci_test(*frames, **roles, weights=weights, rng=seed)
    except cs.InputError as error:
        assert any(word in str(error) for word in ("'odd", "olumn", "weights", "given Z"))
    else:
        assert 0 <= result.pvalue <= 1 and 0 <= result.pvalue_plugin <= 1
        assert cs.Result.from_json(result.to_json()) == result
        if (kind, role) in (("separates x", "z"), ("equals x", "z")):
            assert result.diagnostics.verdict != "ok"


@settings(quick, max_examples=200)
@given(st.floats(0, 1e300), st.lists(st.floats(1e-100, 1e100), min_size=1, max_size=30))
def test_the_tail_is_a_probability_that_falls(statistic, eigenvalues):
    nearer, further = cs.weighted_chi2_sf([statistic, 2 * statistic], eigenvalues)
    assert 0 <= further <= nearer + 1e-12 and nearer <= 1
