"""Power, coverage and false discoveries of the loci. Run with `-m slow -s` to see the figures."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cspcr_ppl import genetics
from tests.genetics.support import dense_calls, founder_panel, scan_of, siblings
from tests.genetics.test_calibration import rate
from tests.genetics.test_loci import holds
from tests.support import public_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]


@functools.cache
def thousand_genomes():
    """The common variants of a real region, with the people of AFR last."""
    genotypes = genetics.read_genotypes(public_data("1kg_chr1/chr1.vcf.gz"))
    people = pd.read_csv(public_data("1kg_chr1/samples.tsv"), sep="\t", index_col="sample")
    groups = people["super_pop"][genotypes.samples].to_numpy(str)
    frequencies = genotypes.calls.mean(axis=0) / 2
    kept = (np.abs(frequencies - 0.5) < 0.48) & (genotypes.variants["REASON"] == "")
    return genotypes.calls[:, kept], groups


def real_calls(rng, people):
    calls, groups = thousand_genomes()
    source = rng.choice(np.flatnonzero(groups == "EUR"), 3 * people // 4, replace=False)
    return calls[np.r_[source, rng.choice(np.flatnonzero(groups == "AFR"), people // 4, False)]]


@pytest.mark.parametrize(
    ("draw", "people"),
    [(real_calls, 360), (functools.partial(dense_calls, snps=1000), 360), (dense_calls, 5000)],
    ids=["real, 360", "simulated, 360", "simulated, 5000"],
)
def test_a_strong_variant_is_found_and_held(draw, people, request):
    """Its marginal p-value in the source is below 1e-10, and often only just."""
    rng, n, outcomes = np.random.default_rng(5), 3 * people // 4, []
    while len(outcomes) < 100:
        calls = draw(rng, people)
        common = [np.abs(part.mean(axis=0) - 1) <= 0.9 for part in (calls[:n], calls[n:])]
        snp = rng.choice(np.flatnonzero(common[0] & common[1]))
        y = rng.normal(7 * calls[:, snp] / calls[:n, snp].std() / np.sqrt(n))
        if stats.pearsonr(calls[:n, snp], y[:n]).pvalue < 1e-10:
            loci = scan_of(calls, n, y=y).loci.query("Q < 0.05")
            own = loci[holds(loci, snp)]
            width = (own["END"] - own["START"] + 1).sum() / calls.shape[1]
            outcomes.append((len(loci) > 0, len(own) > 0, width))
    found, held, widths = np.array(outcomes).T
    assert rate(f"{request.node.callspec.id}: found", found)[0] >= 0.9
    assert rate("held", held)[0] >= 0.9
    rate("the interval's share of the region", widths[held == 1])


def test_false_discoveries_with_polygenic_traits_and_two_ancestries():
    """Of 40 regions, 8 move V in both, 4 move Y directly, and 8 move V in the source alone."""
    rng, shares, powers, nulls, oracle, clean = np.random.default_rng(6), [], [], [], [], []
    variants = pd.DataFrame({"CHROM": "1", "POS": np.arange(1, 2401)})
    in_target = np.arange(3000) >= 2000
    for _ in range(40):
        panels = [founder_panel(rng, 60) for _ in range(40)]
        sides = [(2000, 0.005), (1000, 0.03)]
        calls = np.block(
            [[dense_calls(rng, n, switch=s, panel=p) for p in panels] for n, s in sides]
        )
        regions = rng.permutation(40)[:20]
        causes = 60 * regions[:, None] + rng.integers(60, size=(20, 3))
        scores = (calls[:, causes] * rng.normal(0, 0.2, causes.shape)).sum(axis=2)
        v = rng.normal(scores[:, :8].sum(axis=1) + 2 * scores[:, 12:].sum(axis=1) * ~in_target)
        y = rng.normal(0.6 * v + 0.6 * scores[:, 8:12].sum(axis=1))
        loci = scan_of(calls, 2000, variants, v=v, y=y).loci
        real = causes[:12].ravel()
        true = np.any([holds(loci, snp) for snp in real], axis=0)
        hits = (loci["Q"] <= 0.1).to_numpy()
        shares.append((hits & ~true).sum() / max(hits.sum(), 1))
        clean += list(~loci["REASON"][hits & true].str.contains("V is held fixed"))
        powers.append(
            np.mean([any(holds(loci[hits], k).any() for k in row) for row in causes[:12]])
        )
        # The yardstick is an ordinary scan of the target's own outcomes, which ours never sees.
        varied = np.flatnonzero(calls[in_target].std(axis=0) > 0.3)
        own = stats.pearsonr(calls[in_target][:, varied], y[in_target, None], axis=0).pvalue
        oracle.append(np.isin(regions[:12], varied[own < 0.1 / len(own)] // 60).mean())
        blocks = loci.assign(START=loci["BLOCK_START"], END=loci["BLOCK_END"])
        nulls.append((loci["P"][~np.any([holds(blocks, k) for k in real], axis=0)] < 0.05).mean())
    share, error = rate("false discovery rate of the intervals at 0.1", shares)
    assert share <= 0.1 + 2 * error
    size, error = rate("null blocks at 0.05", nulls)
    assert size <= 0.05 + 2 * error
    assert rate("true loci that are backed", clean)[0] >= 0.95
    assert rate("regions found", powers)[0] >= rate("by the target's own Y", oracle)[0]


@pytest.mark.parametrize("related", [False, True])
def test_the_far_tail_with_a_polygenic_trait(related):
    """Families of three share half their noise, and a polygenic score of untested SNPs."""
    rng, tables = np.random.default_rng(7), []
    for _ in range(60):
        calls, family = siblings(rng, 600 if related else 1800, 3 if related else 1, 5200)
        shared = (
            rng.normal(size=(2, 1801))[:, family]
            + (calls[:, 5000:] @ rng.normal(0, 0.1, (200, 2))).T
        )
        v = rng.normal(shared[0] + 0.5 * (np.arange(1800) >= 1300))
        options = {"window": 15} | ({"cluster": "FID"} if related else {})
        result = scan_of(
            calls[:, :5000],
            1300,
            v=v,
            y=rng.normal(0.6 * v + shared[1]),
            FID=family,
            options=options,
        )
        tables.append((result.table["P"].dropna(), result.loci["P"]))
    for level, most in ((1e-3, 1.5), (1e-4, 2)):
        ratios = [(snps < level).mean() / level for snps, _ in tables]
        assert rate(f"related {related}: SNPs, over {level:g}", ratios)[0] <= most
    ratio, error = rate("blocks, over 0.01", [(loci < 0.01).mean() / 0.01 for _, loci in tables])
    assert ratio <= 1 + 3 * error
