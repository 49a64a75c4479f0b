import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

from cspcr_ppl import CovariateModel, Data, InputError, ModelError
from cspcr_ppl.genetics import GenotypeChain, HaplotypeHMM, haplotypes

FASTPHASE = Path(__file__).parent / "fixtures" / "panel"


def all_genotypes(snps):
    return np.array(list(itertools.product(range(3), repeat=snps)))


def random_hmm(seed, snps=4, clusters=3):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(clusters), snps)
    return HaplotypeHMM(rng.uniform(0, 0.6, snps), weights, rng.uniform(size=(snps, clusters)))


def random_chain(seed, snps=4):
    rng = np.random.default_rng(seed)
    return GenotypeChain(rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), (snps - 1, 3)))


def brute_force(law):
    """The joint table, from every path of clusters and every pair of haplotypes."""
    snps = law.event_shape[0]
    joint = np.zeros((3,) * snps)
    if isinstance(law, GenotypeChain):
        for g in all_genotypes(snps):
            steps = [law.transitions[j, g[j], g[j + 1]] for j in range(snps - 1)]
            joint[tuple(g)] = law.initial[g[0]] * np.prod(steps)
        return joint
    chance = dict.fromkeys(itertools.product((0, 1), repeat=snps), 0.0)
    for path in itertools.product(range(law.weights.shape[1]), repeat=snps):
        prior = law.weights[0, path[0]]
        for j in range(1, snps):
            stays = (1 - law.jump[j]) * (path[j] == path[j - 1])
            prior *= stays + law.jump[j] * law.weights[j, path[j]]
        theta = law.frequencies[range(snps), path]
        for haplotype in chance:
            chance[haplotype] += prior * np.where(haplotype, theta, 1 - theta).prod()
    for first, second in itertools.product(chance, repeat=2):
        joint[tuple(np.add(first, second))] += chance[first] * chance[second]
    return joint


LAWS = [random_hmm(0), random_hmm(1, snps=5, clusters=2), random_hmm(2, 1, 1), random_chain(3)]


@pytest.mark.parametrize("law", LAWS)
def test_density_equals_enumeration(law):
    density = np.exp(law.log_prob(all_genotypes(law.event_shape[0])))
    np.testing.assert_allclose(density, brute_force(law).ravel(), rtol=1e-12)


@pytest.mark.parametrize("hmm", LAWS[:3])
def test_conditionals_equal_enumeration(hmm, monkeypatch):
    monkeypatch.setattr(haplotypes, "_CELLS", 1000)
    snps, joint = hmm.event_shape[0], brute_force(hmm)
    calls = np.array(list(itertools.product((-1, 0, 1, 2), repeat=snps)))
    for row, laws in zip(calls, hmm.conditionals(calls), strict=True):
        for snp in range(snps):
            given = [
                slice(None) if g < 0 or j == snp else slice(g, g + 1) for j, g in enumerate(row)
            ]
            law = np.moveaxis(joint[tuple(given)], snp, 0).reshape(3, -1).sum(1)
            np.testing.assert_allclose(laws[snp], law / law.sum(), rtol=1e-12)


@pytest.mark.parametrize("law", [random_hmm(4, snps=3), random_chain(5, snps=3)])
def test_sampler_follows_the_density(law):
    draws = np.asarray(law.sample(jax.random.key(0), (4, 50_000)))
    counts = np.bincount(draws.reshape(-1, 3) @ [9, 3, 1], minlength=27)
    assert stats.chisquare(counts, 200_000 * brute_force(law).ravel()).pvalue > 1e-3


@pytest.mark.parametrize("law", [LAWS[0], LAWS[3]])
def test_the_marginal_of_the_other_snps(law):
    for snp in range(4):
        density = np.exp(law._without(snp).log_prob(all_genotypes(3)))
        np.testing.assert_allclose(density, brute_force(law).sum(snp).ravel(), rtol=1e-12)


@pytest.mark.parametrize("law", [LAWS[0], LAWS[3]])
def test_factors_multiply_to_the_joint_law(law):
    calls, joint = all_genotypes(4), brute_force(law)
    model = CovariateModel(**law.factors(1))
    density = model.log_prob(Data(x=calls[:, 1], z=np.delete(calls, 1, axis=1)))
    np.testing.assert_allclose(np.exp(density), joint.ravel(), rtol=1e-10)
    drawn = model.sample(4000, rng=0)
    counts = np.bincount((3 * drawn.x + drawn.z[:, 1]).astype(int), minlength=9)
    assert stats.chisquare(counts, 4000 * joint.sum((0, 3)).ravel()).pvalue > 1e-3


def test_z_of_the_wrong_width_or_kind_is_refused():
    calls, factor = all_genotypes(4), LAWS[3].factors(1)["x"]
    with pytest.raises(ModelError, match="3 other SNPs"):
        CovariateModel(x=factor).log_prob(Data(x=calls[:, 1], z=calls))
    with pytest.raises(ModelError, match="invalid"):
        CovariateModel(x=factor).log_prob(Data(x=calls[:, 1], z=calls[:, 1:] + 0.5))
    assert list(LAWS[3].factors(1, n_covariates=2)) == ["x"]


def test_long_sequences_do_not_underflow():
    hmm = random_hmm(6, snps=2000, clusters=2)
    calls = np.array(hmm.sample(jax.random.key(0), (1,))).repeat(3, axis=0)
    calls[:, 1000] = range(3)
    law = jax.nn.softmax(hmm.log_prob(calls))
    np.testing.assert_allclose(hmm.conditionals(calls[:1])[0, 1000], law, rtol=1e-8)


def test_impossible_genotypes():
    hmm = HaplotypeHMM([1, 0.5], [[1.0], [1.0]], [[0.0], [0.5]])
    assert list(np.asarray(hmm.log_prob(np.array([[1, 1], [0, 3]])))) == [-np.inf, -np.inf]
    with pytest.raises(InputError, match="row 1 are impossible"):
        hmm.conditionals([[0, 1], [1, 1]])


def test_the_density_is_differentiable_in_the_parameters():
    hmm, calls = LAWS[0], all_genotypes(4)[::7]

    def total(shift):
        return (
            HaplotypeHMM(hmm.jump * (1 - shift), hmm.weights, hmm.frequencies).log_prob(calls).sum()
        )

    slope = (total(0.1 + 1e-6) - total(0.1 - 1e-6)) / 2e-6
    assert float(jax.jit(jax.grad(total))(0.1)) == pytest.approx(float(slope), rel=1e-5)


def test_em_climbs_and_predicts_new_people_nearly_as_well_as_the_truth():
    rng = np.random.default_rng(0)
    truth = HaplotypeHMM(
        np.full(12, 0.03), np.full((12, 3), 1 / 3), rng.choice([0.03, 0.97], (12, 3))
    )
    panel, fresh = np.asarray(truth.sample(jax.random.key(1), (2, 600)))
    chain, path = haplotypes.fit_chain(panel, 3, 0, rng), []
    for _ in range(5):
        path.append(HaplotypeHMM(*chain).log_prob(panel).sum())
        chain = haplotypes.em_step(chain, panel)
    assert (np.diff(path) > 0).all()
    holed = np.where(rng.random(panel.shape) < 0.1, np.nan, panel)
    fitted = HaplotypeHMM.fit(holed, n_clusters=5, n_steps=40, rng=0)
    best, ours, markov = (
        m.log_prob(fresh).mean() for m in (truth, fitted, GenotypeChain.fit(holed))
    )
    assert best - ours < (best - markov) / 4


def test_a_fitted_chain_recovers_its_transitions():
    truth = GenotypeChain([0.3, 0.4, 0.3], [[[0.7, 0.2, 0.1], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]]])
    fitted = GenotypeChain.fit(np.asarray(truth.sample(jax.random.key(0), (40_000,))))
    np.testing.assert_allclose(fitted.transitions, truth.transitions, atol=0.02)
    np.testing.assert_allclose(fitted.initial, truth.initial, atol=0.02)


def test_fastphase_files():
    hmm = HaplotypeHMM.from_fastphase(FASTPHASE)
    np.testing.assert_allclose(hmm.jump, [1, 1 - np.exp(-0.02), 1 - np.exp(-0.5)])
    np.testing.assert_allclose(hmm.weights, [[0.25, 0.75], [0.5, 0.5], [0.9, 0.1]])
    np.testing.assert_allclose(hmm.frequencies, [[0.1, 0.8], [0.7, 0.05], [0.001, 0.001]])
    other = HaplotypeHMM.from_fastphase(FASTPHASE, alt=["0"] * 3)
    np.testing.assert_allclose(other.frequencies, 1 - hmm.frequencies)
    with pytest.raises(InputError, match="SNP 0 has the alleles '01'"):
        HaplotypeHMM.from_fastphase(FASTPHASE, alt=["A", "C", "G"])
    with pytest.raises(InputError, match="-Pp"):
        HaplotypeHMM.from_fastphase(FASTPHASE.with_name("absent"))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HaplotypeHMM([1], [[0.5, 0.6]], [[0.1, 0.2]]), "weights must hold"),
        (lambda: HaplotypeHMM([1, 2], [[1], [1]], [[0.1], [0.2]]), "jump must hold"),
        (lambda: HaplotypeHMM([1], [[1]], [0.1]), "frequencies must have shape"),
        (lambda: GenotypeChain([1, 0, 0], np.eye(3)), "transitions must have shape"),
        (lambda: HaplotypeHMM.fit([[0, 0.4]]), "0.4 in row 0, column 1"),
        (lambda: LAWS[0].factors(4), "0 to 3"),
        (lambda: LAWS[0].conditionals([[0, 1]]), "has 4 SNPs"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
