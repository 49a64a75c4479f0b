"""What holds in the target when its linkage differs, and what each assumption allows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from cspcr_ppl import InputError, genetics
from tests.genetics.support import run, scan_of, siblings, study, subset

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
N, IN_TARGET = 6000, np.arange(9000) >= 6000


def tagged(rng, where=~IN_TARGET, share=0.8):
    """Calls in which the variant at 10 tags that at 9, but only in some people."""
    haplotypes = rng.random((2, 9000, 20)) < 0.3
    copied = (rng.random((2, 9000)) < share) & where
    haplotypes[..., 10] = np.where(copied, haplotypes[..., 9], haplotypes[..., 10])
    return haplotypes.sum(axis=0)


def shared_cause(rng, on_v):
    diet = rng.normal(size=len(on_v))
    return {"v": rng.normal(on_v + diet, 0.7), "y": rng.normal(diet, 0.7)}


def errors(table, truth):
    return ((table["MARGINAL_BETA"] - truth) / table["MARGINAL_SE"]).abs()


@pytest.mark.parametrize("share", [0.6, 0.9, 1.0])
@pytest.mark.parametrize("cause", [9, 10])
def test_a_tag_of_a_cause_of_v_is_no_hit(share, cause):
    rng = np.random.default_rng(0)
    calls = tagged(rng, share=share)
    result = scan_of(calls, N, **shared_cause(rng, 0.8 * calls[:, cause]))
    assert result.loci["P"].min() > 1e-3 and result.table["P"].min() > 1e-4
    assert errors(result.table, 0).max() < 3.5


@pytest.mark.parametrize(("where", "slope"), [(~IN_TARGET, 0.0), (IN_TARGET, 0.8)])
def test_a_marginal_effect_follows_the_targets_linkage(where, slope):
    rng = np.random.default_rng(0)
    calls = tagged(rng, where)
    table = scan_of(calls, N, y=rng.normal(0.5 * calls[:, 9])).table
    truth = 0.5 * (np.arange(20) == 9) + 0.5 * slope * (np.arange(20) == 10)
    assert errors(table, truth).max() < 3.5 and table["MARGINAL_SE"].max() < 0.05


def test_a_cause_that_the_source_cannot_tell_from_its_tag_widens_both_intervals():
    rng = np.random.default_rng(0)
    calls = tagged(rng, share=1.0)
    result = scan_of(calls, N, y=rng.normal(0.5 * calls[:, 10]))
    assert errors(result.table, 0.5 * (np.arange(20) == 10)).max() < 3.5
    assert (result.table["MARGINAL_SE"][[9, 10]] > 0.2).all()
    assert result.loci["P"].min() < 1e-50


def test_with_no_v_and_one_linkage_a_marginal_is_the_sources_regression():
    rng = np.random.default_rng(0)
    calls = tagged(rng, True)
    y = rng.normal(0.2 * calls[:, 9])
    table = scan_of(calls, N, y=y).table
    fits = [stats.linregress(column, y[:N]) for column in calls[:N].T]
    np.testing.assert_allclose(table["MARGINAL_BETA"], [fit.slope for fit in fits], atol=1e-3)
    np.testing.assert_allclose(table["MARGINAL_SE"], [fit.stderr for fit in fits], rtol=0.05)
    assert (table["N"] == N).all() and table["N_EFF"].median() == pytest.approx(N, rel=0.1)


def test_the_odds_ratio_is_near_the_targets_own():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (60_000, 10))
    v = rng.normal(0.7 * (np.arange(60_000) >= 40_000))
    y = rng.random(60_000) < special.expit(0.2 * calls[:, 4] + 0.5 * v - 1)
    row = scan_of(calls, 40_000, v=v, y=y).table.iloc[4]
    assert np.log(row["MARGINAL_OR"]) == pytest.approx(0.19, abs=0.04)
    assert row["N_CASES"] == y[:40_000].sum()


def test_families_widen_the_marginal_errors():
    rng = np.random.default_rng(0)
    calls, family = siblings(rng, 500, 4, 60)
    y = rng.normal(rng.normal(size=501)[family])
    plain, related = (
        scan_of(calls, 1900, y=y, FID=family, options={"cluster": name}).table["MARGINAL_SE"]
        for name in (None, "FID")
    )
    assert (related / plain).median() ** 2 == pytest.approx(1.7, abs=0.2)


def test_a_hit_that_needs_v_held_fixed_is_flagged_and_real_ones_are_not():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (9000, 40))
    columns = shared_cause(rng, 0.4 * np.where(IN_TARGET, calls[:, 15], calls[:, 4]))
    columns["y"] += 0.2 * calls[:, 35]
    result = scan_of(calls, N, **columns)
    table, reason = result.table, "significant only because V is held fixed"
    assert table["REASON"][[4, 15, 35]].tolist() == [reason, "", ""]
    assert (table["MARGINAL_REASON"][4], result.loci["REASON"][0]) == (reason, reason)
    assert any("only because V" in warning for warning in result.warnings)
    for column, rows, name in (("P_SOURCE", ~IN_TARGET, "y"), ("P_TARGET_V", IN_TARGET, "v")):
        plain = stats.pearsonr(calls[rows], columns[name][rows, None]).pvalue
        assert np.corrcoef(np.log(table[column]), np.log(plain))[0, 1] > 0.99


def test_a_locus_that_rests_on_a_variant_that_the_source_lacks_says_so():
    rng = np.random.default_rng(0)
    calls = tagged(rng, IN_TARGET)
    calls[:N, 9] = 0
    v = rng.normal(0.6 * calls[:, 9])
    result = scan_of(calls, N, v=v, y=rng.normal(v))
    assert result.loci.query("Q < 0.05")["REASON"].item().endswith("that the source lacks")
    assert "1 variants are common in the target" in result.summary()
    assert "assume='surrogacy'" in result.summary()


def test_nothing_assumed_rests_on_the_targets_measured_people():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (9000, 20))
    calls[:N, 15] = 0
    v = rng.normal(0.6 * np.where(IN_TARGET, calls[:, 15], calls[:, 4]))
    y = rng.normal(v + 0.5 * calls[:, 4] * ~IN_TARGET, 0.5)
    measured = IN_TARGET & (rng.random(9000) < 0.15)
    y[IN_TARGET & ~measured] = np.nan
    result = scan_of(calls, N, v=v, y=y, options={"assume": "nothing"})
    assert result.table.query("Q < 0.01")["ID"].tolist() == ["snp16"]
    assert errors(result.table, 0.6 * (np.arange(20) == 15)).max() < 3.5
    alone = stats.linregress(calls[measured, 15], y[measured]).stderr
    assert result.table["MARGINAL_SE"][15] < 0.7 * alone
    assert (result.n_source, result.table["N"][15]) == (N, measured.sum())


def test_surrogacy_tests_what_the_source_lacks_and_checks_what_it_has():
    genotypes, frame = study(source=3000, target=1500)
    source, target = subset(genotypes, slice(3000)), subset(genotypes, slice(3000, None))
    lacking = subset(source, columns=np.arange(30) != 11)
    result = run(lacking, frame, target_genotypes=target, assume="surrogacy")
    table = result.table.set_index("ID")
    assert table.index[table["P"] < 1e-4].tolist() == ["snp12"]
    assert table["REASON"]["snp20"].endswith("beyond V in the source")
    assert table["BETA"]["snp12"] == pytest.approx(0.8, abs=3 * table["SE"]["snp12"])
    assert result.loci.query("Q < 0.01")["LEAD"].item() == "snp12"
    # The source needs no genotypes at all.
    alone = run(target, frame, assume="surrogacy").table
    np.testing.assert_allclose(alone["MARGINAL_P"], table["MARGINAL_P"], rtol=0.01)
    assert (
        "1 variants are only in the target's"
        in run(lacking, frame, target_genotypes=target).summary()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assume": "all"}, "assume must be one of"),
        ({"assume": "surrogacy", "v": None}, "needs `v`"),
        ({"assume": "surrogacy", "x_model": "hmm"}, "cannot go with x_model"),
        ({"assume": "nothing"}, "needs 'y' in at least 20 usable people of the target, got 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        run(*study(), **options)


def test_hidden_ancestry_is_named_until_z_accounts_for_it():
    rng = np.random.default_rng(0)
    north = rng.random(3000) < 0.5
    calls = rng.binomial(2, rng.permuted(np.tile([[0.2], [0.45]], 40), axis=0)[1 * north])
    frame = pd.DataFrame(
        {"id": range(3000), "y": rng.normal(size=3000), "pc": rng.normal(north, 0.1)}
    )
    frame["group"] = np.where(frame.index < 2500, "source", "target")
    genotypes = genetics.Genotypes(calls, frame["id"])
    assert "source has too few heterozygotes" in run(genotypes, frame).summary()
    assert not run(genotypes, frame, z="pc").warnings
