"""Clusters, survey weights, censoring, gaps and rare categories, one run at a time."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro import plate, sample

import cspcr_ppl as cs
from tests.analysis import field
from tests.support import ACTG, public_data

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")


def run(tables, source=None, target=None, **options):
    source, target = (
        tables[0] if source is None else source,
        tables[1] if target is None else target,
    )
    return cs.shifted_ci_test(source, target, **tables[2] | options, rng=0)


def findings(result):
    return {check.name: check for check in result.diagnostics.findings}


def generator():
    return np.random.default_rng(0)


CLUSTERED = field.clustered(generator(), spread=0.5)
CENSORED = field.censored(generator(), 0.5)
SURVEYED = field.surveyed(generator(), 0.4)
GAPPY = field.gappy(generator(), 0.8)


def test_copies_of_a_row_count_as_that_row():
    source, target, roles = field.gappy(generator(), 0.4, n=400)
    source, target = source.dropna(), target.dropna()
    once = run((source, target, roles), terms="linear")
    copies = [
        table.assign(person=table.index + 1000 * k).loc[table.index.repeat(4)]
        for k, table in enumerate((source, target))
    ]
    clustered = run((*copies, roles), terms="linear", cluster="person")
    assert clustered.effect.se == pytest.approx(once.effect.se, rel=0.08)
    assert clustered.rows["source clusters"] == len(source)

    # The weights' search would find false shapes in unmarked copies, so this Z has none to find.
    once, naive = (
        run(
            (*(table.assign(high=table.z1 > 0) for table in tables), roles | {"z": "high"}),
            terms="linear",
        )
        for tables in ((source, target), copies)
    )
    assert naive.effect.se == pytest.approx(once.effect.se / 2, rel=0.15)


def test_a_cluster_is_one_however_each_table_spells_it():
    tables = field.clustered(generator(), spanning=True)
    target = tables[1]
    respelt = target.assign(site=target.site.map(" {:03d}".format))
    same, apart = (
        run(tables, target=table) for table in (respelt, target.assign(site=-1 - target.site))
    )
    assert same.effect == run(tables).effect
    assert same.effect.se != apart.effect.se


def test_few_uneven_or_absent_clusters_are_findings():
    source, target, _ = CLUSTERED
    assert not [name for name in findings(run(CLUSTERED)) if "clusters" in name]
    few = run(field.clustered(generator(), count=8, by_cluster=False))
    assert "only 8 clusters" in findings(few)["source clusters"].advice
    merged = run(CLUSTERED, source=source.assign(site=source.site.clip(upper=22)))
    assert "so uneven" in findings(merged)["source clusters"].advice
    absent = run(CLUSTERED, target=target.drop(columns="site"))
    assert "taken as independent" in findings(absent)["target clusters"].advice
    treated = source.site.isin([3, 4])
    rare = run(CLUSTERED, source=source.assign(x=1.0 * treated))
    assert findings(rare)["rarer 'x' in the source"].level == "unreliable"


def test_a_term_for_each_cluster_leaves_the_freedom_within_them():
    tables = field.clustered(generator(), by_cluster=False, spanning=True, spread=0.3)
    result = run(tables, z=["site", "z1", "z2"], categorical=["site"])
    freedom = next(c for c in result.diagnostics.checks if c.name == "degrees of freedom")
    assert 20 < float(freedom.value) <= 40


def test_the_targets_own_effect_is_compared_with_the_carried_one():
    source, _, roles = GAPPY
    target = field.gappy(np.random.default_rng(1))[0]
    same, other = (run((source, target.assign(y=target.y + k * target.x), roles)) for k in (0, 1))
    assert "assumption: same effect" in findings(other).keys() - findings(same).keys()


def test_a_learner_never_sees_the_cluster_that_it_predicts():
    from sklearn.neighbors import KNeighborsRegressor

    class Spy(KNeighborsRegressor):
        def fit(self, features, y):
            self.seen_ = set(features["z0"])  # z0 is the cluster's own
            return super().fit(features, y)

        def predict(self, features):
            # The library first tries a fit on two of its own rows.
            assert len(features) == 2 or not self.seen_ & set(features["z0"])
            return super().predict(features)

    assert 0 < run(field.clustered(generator(), spanning=True), learner=Spy()).pvalue < 1


def test_the_scale_of_weights_does_not_matter():
    source, target, _ = SURVEYED
    scaled = run(
        SURVEYED, source.assign(weight=source.weight * 1e9), target.assign(weight=target.weight / 7)
    )
    assert scaled.pvalue == pytest.approx(run(SURVEYED).pvalue, rel=1e-6)
    equal = run(SURVEYED, source.assign(weight=3), target.assign(weight=0.2))
    assert equal.pvalue == pytest.approx(run(SURVEYED, row_weights=None).pvalue, rel=1e-9)


@pytest.mark.parametrize("by_outcome", [False, True])
def test_weights_give_the_populations_effect(by_outcome):
    tables = field.surveyed(generator(), 0.4, n=12_000, by_outcome=by_outcome)
    truth, weighted = field.surveyed_effect(0.4), run(tables).effect
    unweighted = run(tables, row_weights=None).effect
    assert abs(weighted.estimate - truth) < 3 * weighted.se
    assert abs(unweighted.estimate - truth) > 8 * weighted.se


def test_weights_in_one_table_and_weights_of_zero():
    source, target, _ = SURVEYED
    zeroed = target.assign(weight=target.weight.mask(np.arange(len(target)) < 50, 0))
    result = run(SURVEYED, source.drop(columns="weight"), zeroed)
    assert result.effect == run(SURVEYED, source.drop(columns="weight"), target[50:]).effect
    assert result.rows["target rows of weight zero"] == 50
    assert any("The source has no 'weight'" in note for note in result.notes)


def test_without_censoring_the_outcome_is_the_restricted_time():
    source = CENSORED[0].assign(died=1)
    plain = run(CENSORED, source.assign(y=source.y.clip(upper=2)), event=None, horizon=None)
    assert run(CENSORED, source).effect == plain.effect


def kaplan_meier_area(library, time, event, horizon):
    if library.__name__ == "lifelines":
        fit = library.KaplanMeierFitter().fit(time, event)
        return library.utils.restricted_mean_survival_time(fit, horizon)
    fit = library.SurvfuncRight(time, event)
    return np.r_[1, fit.surv_prob] @ np.diff(np.r_[0, np.minimum(fit.surv_times, horizon), horizon])


@pytest.mark.parametrize("name", ["statsmodels.api", "lifelines"])
def test_restricted_means_agree_with_kaplan_and_meier(name):
    library = pytest.importorskip(name)  # lifelines needs an old pandas, so no extra installs it.
    rng, n = generator(), 4000
    x = rng.integers(2, size=n)
    time, end = rng.weibull(1.5, n) * (1 + 0.4 * x), rng.exponential(2.5 - 1.2 * x)
    table = pd.DataFrame({"x": x, "y": np.minimum(time, end).round(2), "died": time <= end})
    means = [kaplan_meier_area(library, arm.y, arm.died, 1.5) for _, arm in table.groupby("x")]
    effect = cs.shifted_ci_test(table, table[["x"]], x="x", y="y", event="died", horizon=1.5).effect
    assert effect.estimate == pytest.approx(means[1] - means[0], abs=0.1 * effect.se)


def test_the_horizon_is_chosen_stated_and_checked():
    source = CENSORED[0]
    chosen = run(CENSORED, horizon=None)
    horizon = chosen.options["horizon"]
    assert (source.y >= horizon).mean() == pytest.approx(0.2, abs=0.002)
    assert f"horizon of {horizon:g}" in " ".join(chosen.notes) and not findings(chosen)
    assert sum(chosen.rows[k] for k in ("events", "censored", "reached the horizon")) == len(source)
    late = run(CENSORED, horizon=source.y.nlargest(4).min())
    assert "Only 4 rows" in findings(late)["rows that reach the horizon"].advice
    assert run(CENSORED, source[source.y < 1], horizon=9).diagnostics.verdict != "ok"


def test_an_arm_that_is_never_followed_to_the_horizon_is_flagged():
    source = CENSORED[0]
    cut = (source.x == 1) & (source.y > 0.5)
    result = run(CENSORED, source.assign(y=source.y.mask(cut, 0.5), died=source.died.mask(cut, 0)))
    assert result.diagnostics.verdict == "unreliable"
    assert "survivors beyond follow-up" in findings(result)


def test_actg_175_shows_the_treatments_benefit_in_days():
    table = pd.read_csv(public_data("actg175/ACTG175.txt"), sep=" ")
    target = table[table.str2 == 1].drop(columns=["days", "cens"])
    roles = ACTG | {"y": "days", "event": "cens"}
    result = cs.shifted_ci_test(table[table.str2 == 0], target, **roles, rng=0)
    assert result.pvalue < 0.01 and result.effect.low > 0


def test_censored_target_outcomes_check_the_assumption():
    target = field.censored(np.random.default_rng(1))[0]
    same, longer = (run(CENSORED, target=target.assign(y=k * target.y)) for k in (1, 1.6))
    assert same.pvalue == longer.pvalue
    assert same.diagnostics.assumption.pvalue > 0.01 > longer.diagnostics.assumption.pvalue
    assert run(CENSORED, target=target.drop(columns="died")).diagnostics.assumption is None


def test_indicate_keeps_the_rows_and_drop_advises_it():
    kept, dropped = run(GAPPY), run(GAPPY, missing="drop")
    assert (
        kept.rows["tested"] == 600 and kept.rows["source rows filled"] == GAPPY[0].z0.isna().sum()
    )
    assert kept.columns["z"] == field.ROLES["z"]
    tables = [field.gappy(rng, 0.8) for rng in generator().spawn(12)]
    assert np.mean([run(t).effect.se / run(t, missing="drop").effect.se for t in tables]) < 0.98
    assert "missing='indicate'" in findings(dropped)["source rows left out"].advice
    z0 = next(row for row in kept.context.baseline if row.column == "z0")
    assert z0.source_mean == pytest.approx(GAPPY[0].z0.mean())


def test_a_table_with_no_complete_rows():
    rng = generator()
    names = [f"lab{k}" for k in range(25)]

    def with_labs(table):
        labs = pd.DataFrame(rng.normal(size=(600, 25)), columns=names)
        ward = pd.Series(rng.choice(["a", "b", None], 600))
        return table.join(labs.mask(rng.random(labs.shape) < 0.3)).assign(ward=ward)

    tables = *map(with_labs, GAPPY[:2]), GAPPY[2] | {"z": ["z0", "ward", *names]}
    with pytest.raises(cs.InputError, match="missing='indicate'"):
        run(tables, missing="drop")
    result = run(tables)
    assert result.rows["tested"] == 600
    assert abs(result.effect.estimate - 0.8 * field.V_TO_Y) < 3 * result.effect.se


@pytest.mark.parametrize(("column", "confounded"), [("z0", False), ("v", False), ("z0", True)])
def test_gaps_do_not_carry_the_sources_effect_over(column, confounded):
    """An indicator alone is off by more than 3 standard errors in each of these."""
    result = run(field.gappy(generator(), n=30_000, column=column, confounded=confounded))
    assert abs(result.effect.estimate) < 2.5 * result.effect.se
    assert ("confounding in Z's gaps" in findings(result)) == confounded


def test_gaps_that_only_the_target_has():
    source, target, _ = tables = field.gappy(generator(), column="v")
    few = target.assign(v=target.v.fillna(0).mask(target.index < 5))
    result = run(tables, source.dropna(), few)
    assert result.rows["target rows used"] == 600 and result.diagnostics.verdict == "ok"
    assert run(tables, target=target.assign(v=np.nan)).diagnostics.verdict == "unreliable"
    assert run(tables, target=target.dropna()).rows["tested"] == 600


def test_rare_categories_are_not_covered():
    source, target, roles = GAPPY
    roles = roles | {"z": ["z1", "ward"]}
    source = source.assign(ward=np.resize(["a", "b"], 600))
    target = target.assign(ward=["c"] * 6 + ["a", "b"] * 297)
    result, rest = (run((source, table, roles)) for table in (target, target[6:]))
    assert result.pvalue == rest.pvalue and result.diagnostics.verdict == "ok"
    assert result.effect.covered == pytest.approx(0.99 * rest.effect.covered)
    assert result.rows["target rows not covered"] == 6 and "'ward' = 'c'" in " ".join(result.notes)

    data = cs.Data.from_frame(source, x="x", y="y", z=roles["z"], v="v")
    rows = cs.Data.from_frame(target, x="x", z=roles["z"], v="v")
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())
    for reference in ("rows", "models"):
        test = cs.ShiftedCITest(model.fit(data), model.fit(rows), "surrogate", reference=reference)
        assert test.run(data, rng=0).rows["target rows not covered"] == 6


def test_all_designs_at_once():
    rng = generator()
    source, target = (
        table.assign(
            site=np.arange(len(table)) % 50,
            weight=rng.uniform(1, 3, len(table)),
            z1=table.z1.mask(rng.random(len(table)) < 0.2),
        )
        for table in field.censored(rng, 0.8, n=2000)[:2]
    )
    result = run(CENSORED, source, target, cluster="site", row_weights="weight", missing="indicate")
    assert result.pvalue < 0.001
    assert abs(result.effect.estimate - field.restricted_effect(0.8)) < 3 * result.effect.se
    assert cs.Result.from_json(result.to_json()) == result


def declared(slope):
    def z(n):
        with plate("rows", n):
            sample("z", dist.Normal(0.3, 1).expand([3]).to_event(1))

    def x(z):
        with plate("rows", len(z)):
            sample("x", dist.Bernoulli(0.5))

    def v(z, x):
        with plate("rows", len(z)):
            sample("v", dist.Normal(slope * x + 0.5 * z[:, 0], 1))

    return cs.CovariateModel(z=z, x=x, v=v)


def as_data(table, **options):
    arrays = {name: table[column].to_numpy() for name, column in options.items()}
    y = table.get("y")
    horizon = 2.0 if "event" in options else None
    z = table[field.ROLES["z"]].to_numpy()
    return cs.Data(x=table.x, z=z, v=table.v, y=y, horizon=horizon, **arrays)


def test_known_models_honour_each_design_themselves():
    source = field.censored(generator(), n=3000)[0]
    source = source.assign(person=source.index, weight=np.resize([1.0, 3.0], 3000))
    test = cs.ShiftedCITest(declared(0.5), declared(0.8), "surrogate")
    once = test.run(as_data(source, event="died"), rng=0)
    assert abs(once.effect.estimate - field.restricted_effect(0.8)) < 3 * once.effect.se
    copies = test.run(
        as_data(source.loc[source.index.repeat(3)], event="died", cluster="person"), rng=0
    )
    weighted = test.run(as_data(source, event="died", row_weights="weight"), rng=0)
    assert {found.options["reference"] for found in (once, copies, weighted)} == {"models"}
    trend = once.components[0].statistic
    assert copies.components[0].statistic == pytest.approx(trend, rel=0.15)
    assert copies.effect.se == pytest.approx(once.effect.se, rel=0.15)
    # Weights of 1 and 3 leave four fifths of the rows' worth.
    assert weighted.diagnostics.ess == pytest.approx(0.8 * once.diagnostics.ess, rel=0.05)


def test_fitted_models_leave_clusters_to_the_rows():
    data, rows = (as_data(table, cluster="site") for table in CLUSTERED[:2])
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())
    source, target = model.fit(data), model.fit(rows)
    result = cs.ShiftedCITest(source, target).run(data, rng=0)
    assert result.options["reference"] == "rows" and "reference='rows'" in result.notes[0]
    assert result.effect.se == pytest.approx(run(CLUSTERED).effect.se, rel=0.2)
    with pytest.raises(cs.InputError, match="fitted without regard to `cluster`"):
        cs.ShiftedCITest(source, declared(0), "surrogate").run(data)


def test_data_marks_gaps_alike_in_both_populations():
    source, target, _ = GAPPY
    roles = field.ROLES | {"missing": "indicate"}
    data = cs.Data.from_frame(source, **roles)
    assert data.z_names == ["z0", "z1", "z2", "z0 missing"]
    assert np.array_equal(data.z[:, 0], source.z0.fillna(0))
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())
    rows = cs.Data.from_frame(target, **roles | {"y": None})
    result = cs.ShiftedCITest(model.fit(data), model.fit(rows), "overlap").run(data, rng=0)
    assert result.effect.estimate == pytest.approx(run(GAPPY).effect.estimate, abs=0.05)
    assert len(model.fit(data).log_prob(cs.Data.from_frame(source.dropna(), **roles))) > 300


@pytest.mark.parametrize(
    "options", [{"method": "algorithm1"}, {"method": "is"}, {"method": "pcr"}, {"score": "sign"}]
)
@pytest.mark.parametrize(
    ("tables", "name"),
    [(CLUSTERED, "cluster"), (SURVEYED, "row_weights"), (CENSORED, "event"), (GAPPY, "missing")],
)
def test_a_method_that_cannot_honour_a_design_refuses_it(tables, name, options):
    with pytest.raises(cs.InputError, match=f"honour `{name}`"):
        run(tables, **options)


BAD_CELLS = [
    (CENSORED, "y", -1.0, "event", "died", "not a follow-up time"),
    (CENSORED, "died", 2, "event", "died", "not yes or no"),
    (CENSORED, "died", "maybe", "event", "died", ""),
    (CENSORED, "died", None, "event", "died", "not yes or no"),
    (SURVEYED, "weight", -0.5, "row_weights", "weight", "not a survey weight"),
    (SURVEYED, "weight", None, "row_weights", "weight", "not a survey weight"),
    (CLUSTERED, "site", None, "cluster", "site", "names no cluster"),
    (CLUSTERED, "site", " ", "cluster", "site", "names no cluster"),
]


@pytest.mark.parametrize(("tables", "column", "value", "role", "name", "problem"), BAD_CELLS)
def test_a_bad_cell_is_named(tables, column, value, role, name, problem):
    values = tables[0][column].tolist()
    values[17] = value
    source = tables[0].reset_index(drop=True).assign(**{column: values})
    with pytest.raises(cs.InputError, match=f"'{column}', row 17 of the source table.*{problem}"):
        run(tables, source)
    with pytest.raises(cs.InputError, match=f"'{column}', row 17: .*{problem}"):
        cs.Data.from_frame(source, **field.ROLES, **{role: name})


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (
            CLUSTERED,
            {"target": CLUSTERED[1].assign(site=7)},
            "'site' has one cluster.*row 0 of the t",
        ),
        (CLUSTERED, {"cluster": "sit"}, "Did you mean 'site'"),
        (CLUSTERED, {"horizon": 3}, "needs `event`"),
        (CENSORED, {"horizon": -1}, "positive time"),
        (CENSORED, {"source": CENSORED[0].assign(died=0)}, "No source row has an event"),
        (CENSORED, {"z": ["z0", "died"]}, "'died'"),
        (SURVEYED, {"source": SURVEYED[0].assign(weight=0)}, "Every survey weight"),
        (GAPPY, {"missing": "impute"}, "'drop' or 'indicate'"),
    ],
)
def test_bad_options(tables, options, message):
    with pytest.raises(cs.InputError, match=message):
        run(tables, **options)
