import io
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.studies import PowerEstimate, StudyResult


def made(cells, kind=StudyResult, verdict="ok"):
    """A result from pairs of labels and p-values."""
    frames = [
        pd.DataFrame(labels | {"replicate": range(len(p)), "pvalue": p, "verdict": verdict})
        for labels, p in cells
    ]
    return kind(pd.concat(frames, ignore_index=True).assign(error=""), 0)


def rejecting(count, total=100):
    return np.where(np.arange(total) < count, 0.01, 0.5)


@pytest.mark.parametrize("count", [0, 7, 100])
def test_intervals_are_exact(count):
    row = made([({"method": "a"}, rejecting(count))]).rates(confidence=0.9).iloc[0]
    wanted = stats.binomtest(count, 100).proportion_ci(0.9)
    assert row[["rate", "low", "high"]].tolist() == pytest.approx([count / 100, *wanted])


def test_the_shares_of_verdicts():
    verdicts = ["ok", "caution", "unreliable", "ok", "ok"]
    result = made([({"method": "a"}, [0.05, 0.01, 0.9, 0.9, 0.06])], verdict=verdicts)
    shares = ["rate", "flagged", "unreliable", "silent"]
    assert result.rates()[shares].iloc[0].tolist() == [0.4, 0.4, 0.2, 0.2]
    assert result.rates(0.1)["silent"].iloc[0] == 0.4
    assert made([({"method": "a"}, [0.01])], verdict="").rates()["silent"].isna().all()


def test_power_curves_hold_the_rates():
    points = [(beta, n, method) for beta in (2, 0, 1) for n in (10, 20) for method in ("is", "own")]
    result = made([({"beta": b, "n": n, "method": m}, rejecting(b * n)) for b, n, m in points])
    ax = result.plot_power()
    assert ax.get_xlabel() == "beta"
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [
        "IS, n = 10",
        "IS, n = 20",
    ]
    line = ax.containers[1].lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[0, 0], [1, 0.2], [2, 0.4]])
    assert len(result.where(method="own", beta=[0, 1]).plot_power("n").containers) == 2


def test_qq_plots_hold_the_sorted_pvalues_and_own_up_to_failures():
    ax = Figure().subplots()
    result = made([({"method": "a"}, [0.1, np.nan, 0.001])])
    assert result.plot_qq(log=True, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), [3, 1, np.nan])
    assert ax.get_legend().get_texts()[0].get_text() == "a (1 failed)"


def test_names_stay_text_and_no_style_changes():
    before, odd = dict(mpl.rcParams), r"_cost $\oops$"
    had_pyplot = "matplotlib.pyplot" in sys.modules
    result = made([({"scenario": s, "method": m}, [0.5]) for s in (odd, "b") for m in (odd, "c")])
    for ax in (result.plot_power(), result.plot_qq()):
        ax.figure.savefig(io.BytesIO())
        assert ax.get_legend().get_texts()[0].get_text().startswith("_cost")
    assert dict(mpl.rcParams) == before
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


def test_sample_sizes_invert_a_known_power_curve():
    def power(n, effect):
        return round(10_000 * stats.norm.cdf(effect * n**0.5 - 1.96))

    effects = {10: 0.02, 20: 0.14, 30: 0.9}
    cells = [
        ({"n": n, "n_fit": n_fit, "method": "a"}, rejecting(power(n, effect), 10_000))
        for n in (1000, 100, 250)
        for n_fit, effect in effects.items()
    ]
    weak, middle, strong = made(cells, PowerEstimate).sample_size(0.8).itertuples()
    assert middle.low < middle.rows < middle.high
    assert middle.rows == pytest.approx(((1.96 + 0.8416) / 0.14) ** 2, abs=3)
    assert (weak.rows, strong.rows) == (np.inf, 100)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda result: result.rates(5), "alpha must be"),
        (lambda result: result.plot_power("gamma"), "x must be one of"),
        (lambda result: result.where(gamma=1), "labels are"),
        (lambda result: result.where(n=2), r"must be in \[1\]"),
        (lambda result: result.sample_size(80), "power must be"),
        (lambda result: result.sample_size(of="n_fit"), "of must be"),
        (lambda result: result.plot_qq(), "Every replicate failed"),
    ],
)
def test_bad_requests_are_refused(use, message):
    with pytest.raises(cs.InputError, match=message):
        use(made([({"n": 1, "method": "a"}, [np.nan])], PowerEstimate))
