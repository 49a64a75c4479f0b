"""The one call, from tables to a result."""

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.analysis.admissions import ROLES, admissions, study
from tests.support import ACTG, IST, populations

SOURCE, TARGET = study()


def run(source=SOURCE, target=TARGET, **options):
    return cs.shifted_ci_test(source, target, **ROLES | {"rng": 0} | options)


def test_it_chooses_families_and_finds_the_targets_effect():
    result = run()
    assert result.pvalue < 0.001 and result.effect.high < 0
    assert result.diagnostics.direction[0].effect < 0
    summary = " ".join(result.summary(details=True).split())
    for choice in ("treated: Logistic", "stay: Linear on normal scores", "fever: Logistic"):
        assert choice in summary
    assert "overlap weights, on the target's rows" in summary
    assert run(target=SOURCE.drop(columns="died")).pvalue > 0.01


def test_each_choice_can_be_overridden():
    result = run(
        families={"STAY": "linear", "fever": cs.models.Ordinal()}, weights="full", repeats=2
    )
    assert "stay: Linear" in result.models["source"]["v"]
    assert "fever: Ordinal" in result.models["target"]["v"]
    assert (result.options["weights"], result.options["repeats"]) == ("full", 2)
    assert "z" in result.diagnostics.weights.factor_shares
    codes = {"east": 3, "north": 1, "west": 2}
    coded = [frame.assign(ward=frame.ward.map(codes)) for frame in (SOURCE, TARGET)]
    assert run(*coded, categorical=["ward"]).pvalue == pytest.approx(run().pvalue)


@pytest.mark.parametrize("method", ["algorithm1", "algorithm2", "is", "pcr"])
def test_the_published_methods(method):
    result = run(method=method)
    assert result.method == method and result.diagnostics.verdict == "caution"
    assert cs.Result.from_dict(result.to_dict()) == result


def test_every_row_is_accounted_for():
    source = SOURCE.astype({"died": float})
    source.loc[:99, "age"], source.loc[90:109, "ward"], source.loc[500:, "died"] = (
        np.nan,
        None,
        np.nan,
    )
    result = run(source)
    assert result.rows == {
        "source rows": 600,
        "source rows left out": 110,
        "source rows missing age": 100,
        "source rows missing ward": 20,
        "target rows": 600,
        "target rows left out": 0,
        "source rows without Y": 100,
        "target rows with Y": 0,
        "tested": 390,
        "target rows used": 600,
    }
    assert "source rows left out" in [check.name for check in result.diagnostics.findings]
    assert {fit.n_rows for fit in result.diagnostics.convergence} == {490, 600}
    assert all(110 <= row.row < 500 for row in result.diagnostics.weights.influential)


def test_outcomes_measured_selectively_do_not_fake_an_effect():
    source, target = (admissions(0.0, 4000, seed) for seed in range(2))
    skipped = (source.treated == 1) & (source.marker > np.random.default_rng(0).logistic(size=4000))
    source = source.assign(died=(source.marker + source.died).mask(skipped))
    result = run(source, target.drop(columns="died"))
    assert result.pvalue > 0.01 and "no model uses them" in " ".join(result.notes)


def test_target_outcomes_never_move_the_pvalue():
    with pytest.warns(cs.ReliabilityWarning, match="assumption fails"):
        result = run(target=TARGET.assign(died=TARGET.treated))
    assert result.pvalue == run().pvalue


def test_populations_that_do_not_overlap_in_z_are_unreliable():
    with pytest.warns(cs.ReliabilityWarning, match="'age'.*outside the other's range"):
        run(SOURCE[SOURCE.age < 58], TARGET[TARGET.age > 60])


def test_a_category_that_only_the_source_has_gets_no_weight():
    result = run(target=TARGET[TARGET.ward != "east"])
    assert result.diagnostics.weights.n_zero == (SOURCE.ward == "east").sum()
    assert any("'ward' that no target row has" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "treatd"}, "'treated'"),
        ({"v": ["age"]}, "'age' is given twice"),
        ({"source": SOURCE.assign(ward=[f"p{k}" for k in range(600)])}, "'ward'.*an ID"),
        (
            {"target": TARGET.assign(ward=["south"] * 200 + [*TARGET.ward[200:]])},
            "33% of the target.*'south'.* row 0 of the target",
        ),
        ({"source": SOURCE.assign(age=[*SOURCE.age[:-1], "old"])}, "'age'.*row 599"),
        ({"target": TARGET[:0]}, "target population is empty"),
        ({"target": TARGET.assign(age=np.nan)}, "target has too few rows.*'age' in 600"),
        ({"source": SOURCE.assign(died=np.nan)}, "0 complete source rows"),
        ({"target": TARGET.assign(treated=1)}, "In the target: X .* constant"),
        (
            {"source": SOURCE.assign(marker=2 * SOURCE.age)},
            "'age', 'marker' is constant or an exact",
        ),
        ({"source": SOURCE.assign(treated=SOURCE.treated + 1)}, "code it alike"),
        ({"families": {"stay": "gamma"}}, "must be one of"),
        ({"method": "algorithm1", "weights": "surrogate"}, "weights must be"),
        ({"method": "pcr", "repeats": 2}, "no option 'repeats'"),
    ],
)
def test_bad_tables_and_options(options, message):
    with pytest.raises(cs.InputError, match=message):
        run(**options)


def test_the_actg_175_trial():
    source, target = populations("actg175/analysis.csv")
    data = [cs.Data.from_frame(source, **ACTG), cs.Data.from_frame(target, **ACTG | {"y": None})]
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())
    test = cs.ShiftedCITest(*(model.fit(rows, rng=0) for rows in data), weights="surrogate")
    assert max(test.run(data[0], rng=seed).pvalue for seed in range(10)) < 0.02


def test_the_stroke_trial_breaks_the_assumption():
    with pytest.warns(cs.ReliabilityWarning, match="assumption fails"):
        result = cs.shifted_ci_test(*populations("ist/analysis.csv"), **IST, rng=0)
    assert result.rows["source rows"] == 13_178


def test_ordered_categories_keep_their_order():
    grades = pd.CategoricalDtype(["mild", "fair", "bad"], ordered=True)
    frames = [
        f.assign(stay=pd.cut(f.stay, [-1, 2, 5, 999], labels=grades.categories))
        for f in (SOURCE, TARGET)
    ]
    numbered = [frame.assign(stay=frame.stay.cat.codes) for frame in frames]
    result = run(*frames)
    assert "stay: Ordinal" in result.models["source"]["v"]
    assert result.pvalue < 0.001 and run(*numbered).pvalue < 0.001
