"""Rates where linkage differs between ancestries, and under each assumption."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cspcr_ppl import genetics
from tests.genetics.support import (
    dense_calls,
    founder_panel,
    linked_calls,
    plink2,
    run,
    scan_of,
    write_plink,
)
from tests.genetics.test_calibration import rate
from tests.genetics.test_locus_rates import thousand_genomes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]


@functools.cache
def real_region():
    """Its calls, each person's ancestry, and the variants that are common in AFR and the rest."""
    calls, groups = thousand_genomes()
    common = [np.abs(calls[rows].mean(0) - 1) < 0.9 for rows in (groups == "AFR", groups != "AFR")]
    return calls, groups, np.flatnonzero(common[0] & common[1])


def real_scan(**columns):
    calls, groups, _ = real_region()
    frame = pd.DataFrame({"id": np.arange(len(calls)), "group": groups} | columns)
    return run(genetics.Genotypes(calls, frame["id"]), frame, target="AFR")


def with_shared_cause(rng, on_v):
    """V, and a trait that only shares an unrecorded cause with it."""
    diet = rng.normal(size=len(on_v))
    return {"v": rng.normal(on_v + diet, 0.7), "y": rng.normal(diet, 0.7)}


@pytest.mark.parametrize(("effect", "causes"), [(0.25, 1), (0.6, 1), (1.5, 1), (0.5, 3)])
def test_variants_for_v_alone_make_no_locus(effect, causes):
    (calls, _, common), rng, results = real_region(), np.random.default_rng(11), []
    for _ in range(100):
        on_v = calls[:, rng.choice(common, causes)] @ rng.choice([-effect, effect], causes)
        results.append(real_scan(**with_shared_cause(rng, on_v)))
    name = f"{causes} of effect {effect}"
    assert rate(f"{name}: a SNP", [(r.table["Q"] < 0.05).any() for r in results])[0] <= 0.15
    assert rate("a locus", [(r.loci["Q"] < 0.05).any() for r in results])[0] <= 0.1


def two_ancestries(rng, sizes, regions):
    panels = [founder_panel(rng, 60) for _ in range(regions)]
    sides = zip(sizes, (0.005, 0.03), strict=True)
    return np.block([[dense_calls(rng, n, switch=s, panel=p) for p in panels] for n, s in sides])


def test_nor_do_they_in_a_biobank():
    rng, least = np.random.default_rng(12), []
    for _ in range(20):
        calls = two_ancestries(rng, (100_000, 30_000), 2)
        common = [np.abs(part.mean(0) - 1) < 0.9 for part in np.split(calls, [100_000])]
        cause = rng.choice(np.flatnonzero(common[0] & common[1]))
        result = scan_of(calls, 100_000, **with_shared_cause(rng, 0.3 * calls[:, cause]))
        tails = result.loci["P"], result.table["P"], result.table["MARGINAL_P"]
        least.append([tail.min() for tail in tails])
    print("\nThe least P of a locus, a SNP and a marginal effect:", np.min(least, axis=0))
    assert np.min(least) > 5e-8


def trait(name, rng):
    """Columns for the real region, and the target's mean of Y given the genotypes."""
    calls, groups, common = real_region()
    first, second, third = 1.0 * calls[:, rng.choice(common, 3)].T
    if name == "no V":
        return {"y": rng.normal(0.4 * first)}, 0.4 * first
    if name == "V alone":
        return with_shared_cause(rng, 0.6 * first), 0 * first
    if name == "weak":
        v = rng.normal(0.15 * first)
        return {"v": v, "y": rng.normal(0.7 * v + 0.15 * second)}, 0.105 * first + 0.15 * second
    v = rng.normal(0.5 * np.where(groups == "AFR", first, second))
    y, mean = rng.normal(0.7 * v + 0.3 * third), 0.35 * first + 0.3 * third
    if name == "binary":
        return {"v": v, "y": y > 1.2}, stats.norm.sf(1.2, mean, 1.49**0.5)
    return {"v": v, "y": y}, mean


@pytest.mark.parametrize("name", ["no V", "V alone", "weak", "three causes", "binary"])
def test_marginal_intervals_cover(name):
    (calls, groups, _), rng, covers = real_region(), np.random.default_rng(13), []
    target = calls[groups == "AFR"] - calls[groups == "AFR"].mean(axis=0)
    for _ in range(100):
        columns, mean = trait(name, rng)
        table = real_scan(**columns).table.dropna(subset="MARGINAL_P")
        truth = (
            mean[groups == "AFR"] @ target[:, table.index] / (target[:, table.index] ** 2).sum(0)
        )
        covers.append((abs(table["MARGINAL_BETA"] - truth) < 1.96 * table["MARGINAL_SE"]).mean())
    assert 0.92 <= rate(f"{name}: covers", covers)[0] <= 0.98


def test_with_equal_linkage_the_marginals_are_those_of_plink(tmp_path):
    (calls, groups, common), rng, agreement = real_region(), np.random.default_rng(14), []
    ids = [f"p{k}" for k in range(len(calls))]
    variants = genetics.Genotypes(calls, ids).variants.assign(REF="A", ALT="G")
    path = write_plink(tmp_path / "a.bed", genetics.Genotypes(calls, ids, variants))
    for effect in np.repeat([0, 0.2, 0.5, 1], 5):
        is_target = rng.random(len(groups)) < 0.27
        frame = pd.DataFrame({"id": ids, "group": np.where(is_target, "target", "source")})
        frame["y"] = rng.normal(effect * calls[:, rng.choice(common)])
        listed = frame.loc[~is_target, ["id", "y"]].rename(columns={"id": "#IID"})
        listed.to_csv(tmp_path / "y.txt", sep="\t", index=False)
        glm = "--glm", "allow-no-covars", "omit-ref", "--pheno", tmp_path / "y.txt"
        plink2("--bfile", tmp_path / "a", *glm, "--out", tmp_path / "out")
        theirs = pd.read_csv(tmp_path / "out.y.glm.linear", sep="\t")["T_STAT"]
        table = run(path, frame).table
        agreement.append(theirs.corr(table["MARGINAL_BETA"] / table["MARGINAL_SE"]))
    print(f"\nThe least of {len(agreement)} correlations with plink2: {min(agreement):.4f}")
    assert min(agreement) > 0.99


@pytest.mark.parametrize("measured", [0.15, 0.5])
def test_nothing_assumed_is_not_inflated(measured):
    """A third of the SNPs move V in the source alone, and who is measured depends on V."""
    rng, in_target, nothing, default = np.random.default_rng(15), np.arange(6000) >= 3000, [], []
    for _ in range(20):
        calls = linked_calls(rng, 6000, rng.uniform(0.1, 0.5, 900), 0.3)
        columns = with_shared_cause(rng, calls[:, ::3] @ rng.normal(0, 0.08, 300) * ~in_target)
        chances = measured * (1 + 0.6 * np.tanh(columns["v"]))
        columns["y"] = np.where(in_target & (rng.random(6000) > chances), np.nan, columns["y"])
        options = {"window": 10}
        default.append(scan_of(calls, 3000, **columns, options=options).inflation)
        nothing.append(scan_of(calls, 3000, **columns, options=options | {"assume": "nothing"}))
    assert rate(f"{measured} measured: λ by default", default)[0] > 1.1
    assert abs(rate("with nothing assumed", [r.inflation for r in nothing])[0] - 1) <= 0.05
    size, error = rate("SNPs at 0.01", [(r.table["P"].dropna() < 0.01).mean() for r in nothing])
    assert size <= 0.01 + 3 * error
