"""Error rates and power of the scan. Run with `-m slow -s` to see the figures."""

import functools
import warnings

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl import genetics
from cspcr_ppl.genetics import windows
from cspcr_ppl.runtime.errors import ReliabilityWarning
from tests.genetics.support import linked_calls, study
from tests.support import public_data

pytestmark = pytest.mark.slow
SOURCE_ONLY, TARGET_ONLY, DIRECT = "rs10864535", "rs12116971", "rs10158409"
MAX_SIZE, MAX_TAIL = 0.065, 0.003  # These bound the null SNPs rejected at 0.05 and at 0.001.


class Panel:
    """1000 Genomes, with AFR as the target."""

    def __init__(self):
        self.genotypes = genetics.read_genotypes(public_data("1kg_chr1/chr1.vcf.gz"))
        people = pd.read_csv(public_data("1kg_chr1/samples.tsv"), sep="\t", index_col="sample")
        self.groups = people["super_pop"][self.genotypes.samples].to_numpy(str)
        self.in_target = self.groups == "AFR"
        self.size = len(self.groups)
        self.places = {name: k for k, name in enumerate(self.genotypes.variants["ID"])}
        table = self.scan({"y": np.random.default_rng(0).normal(size=self.size)})
        self.tested = table.index[table["P"].notna()]
        self.members = table.index[table["VERDICT"] == "clustered"]
        self.clusters = table["CLUSTER"]
        # Dropping the variants that are too rare to matter only saves time.
        kept = (table["AF_SOURCE"].between(0.01, 0.99) & table["AF_TARGET"].gt(0)).to_numpy()
        self.common = genetics.Genotypes(
            self.genotypes.calls[:, kept], self.genotypes.samples, self.genotypes.variants[kept]
        )

    def __getitem__(self, name):
        return self.genotypes.calls[:, self.places[name]].astype(float)

    def scan(self, columns, genotypes=None, **options):
        frame = pd.DataFrame({"id": self.genotypes.samples, "group": self.groups} | columns)
        return run(genotypes or self.genotypes, frame, "AFR", **options)


def run(genotypes, frame, target, **options):
    roles = {"id": "id", "population": "group", "y": "y", "v": "v" if "v" in frame else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        result = genetics.scan(genotypes, frame, target=target, **roles, **options)
    result.table.attrs["warnings"] = result.warnings
    return result.table.set_index("ID")


@pytest.fixture(scope="module")
def panel():
    return Panel()


def rate(name, values):
    """The mean over replicates, and its standard error."""
    mean, error = np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))
    print(f"\n{name}: {mean:.4f} ± {error:.4f}", end="")
    return mean, error


@pytest.mark.parametrize("x_model", ["regression", "hmm"])
def test_size_and_power_on_real_genotypes(panel, x_model, monkeypatch):
    # The genotypes are the same in each replicate, and so is the HMM.
    def once(function):
        results = {}

        def cached(*arguments):
            key = next(a for a in arguments if isinstance(a, np.ndarray)).tobytes()
            results[key] = results[key] if key in results else function(*arguments)
            return results[key]

        return cached

    for name in ("fit_chain", "conditionals"):
        monkeypatch.setattr(windows, name, once(getattr(windows, name)))
    rng, named, tables = np.random.default_rng(1), [SOURCE_ONLY, TARGET_ONLY, DIRECT], []
    for _ in range(200):
        v = 0.6 * np.where(panel.in_target, panel[TARGET_ONLY], panel[SOURCE_ONLY])
        v += rng.normal(size=panel.size)
        y = v + 0.4 * panel[DIRECT] + rng.normal(size=panel.size)
        table = panel.scan({"v": v, "y": y}, panel.common, x_model=x_model)
        tables.append(table.dropna(subset="P"))
    found = [rate(name, [t["P"][name] < 0.05 for t in tables])[0] for name in named]
    nulls = [table["P"].drop(named) for table in tables]
    size, _ = rate("null at 0.05", [(p < 0.05).mean() for p in nulls])
    tail, _ = rate("null at 0.001", [(p < 0.001).mean() for p in nulls])
    hits = [table.index[table["Q"] <= 0.1] for table in tables]
    false = [len(hit.difference([TARGET_ONLY, DIRECT])) / max(len(hit), 1) for hit in hits]
    fdr, error = rate("false discovery rate", false)
    assert found[0] <= 0.08
    assert found[1] >= 0.9
    assert found[2] >= 0.75
    assert size <= MAX_SIZE
    assert tail <= MAX_TAIL
    assert fdr <= 0.1 + 2 * error


def hard_trait(name, panel, rng):
    """Columns, genotypes and the variants that matter in the target, picked anew each time."""
    noise = functools.partial(rng.normal, size=panel.size)
    first, second = rng.choice(panel.tested, 2, replace=False)
    genotypes, columns, real = panel.common, {}, [second]
    v = 0.6 * np.where(panel.in_target, panel[second], panel[first]) + noise()
    if name == "binary, 5% cases":
        liability = v + noise()
        columns = {"v": v, "y": liability > np.quantile(liability, 0.95)}
    elif name == "log-normal V and Y":
        columns = {"v": np.exp(v), "y": np.exp(0.7 * (v + noise()))}
    elif name == "source-only effect of 2 sd, Y curved in V":
        v, real = 2 * panel[first] * ~panel.in_target + noise(), []
        columns = {"v": v, "y": v + 0.3 * v**2 + noise()}
    elif name == "dominant effect of 2 sd, no V":
        columns = {"y": 2.0 * (panel[second] > 0) + noise()}
    elif name == "effect of 1 sd from a cluster's member":
        member = rng.choice(panel.members)
        columns, real = {"y": panel[member] + noise()}, [member, panel.clusters[member]]
    elif name == "effect of 2 sd, 5% of calls missing":
        calls = np.where(rng.random(genotypes.calls.shape) < 0.05, -1, genotypes.calls)
        genotypes = genetics.Genotypes(calls, genotypes.samples, genotypes.variants)
        columns = {"y": 2 * panel[second] + noise()}
    else:
        ancestry = np.unique(panel.groups, return_inverse=True)[1]
        mean, scale = rng.normal(0, 0.5, 5)[ancestry], rng.uniform(0.5, 2, 5)[ancestry]
        columns = {"v": v, "y": v + mean + scale * noise()}
        if name == "source groups differ, unlabelled":
            columns["group"] = np.where(panel.in_target, "AFR", "other")
    return columns, genotypes, real


HARD = [
    "binary, 5% cases",
    "log-normal V and Y",
    "source-only effect of 2 sd, Y curved in V",
    "dominant effect of 2 sd, no V",
    "effect of 1 sd from a cluster's member",
    "effect of 2 sd, 5% of calls missing",
    "source groups differ in mean and spread",
    "source groups differ, unlabelled",
]


@pytest.mark.parametrize("name", HARD)
def test_size_with_hard_traits(panel, name):
    rng, nulls, is_hidden = np.random.default_rng(2), [], "unlabelled" in name
    for _ in range(60):
        columns, genotypes, real = hard_trait(name, panel, rng)
        table = panel.scan(columns, genotypes)
        assert any("heterozygotes" in text for text in table.attrs["warnings"]) == is_hidden
        null = ~table["CLUSTER"].isin(table["CLUSTER"][real])
        nulls.append(table["P"][null].dropna())
    size, size_error = rate(f"{name}, at 0.05", [(p < 0.05).mean() for p in nulls])
    tail, tail_error = rate("at 0.001", [(p < 0.001).mean() for p in nulls])
    if is_hidden:  # Every one of these scans has warned, but it must not grow worse.
        assert size < 0.08 and tail < 0.01
        return
    # False hits come in bursts, which widen their own standard error, so the margin is capped.
    assert size <= min(0.05 + 3 * size_error, MAX_SIZE)
    assert tail <= min(0.001 + 3 * tail_error, MAX_TAIL)


@pytest.mark.parametrize(
    "name", ["normal", "small target", "3% cases", "3% cases, no V", "log-normal"]
)
def test_far_tail(name):
    """Simulated null SNPs: common for a normal trait, with a frequency of 0.5% to 3% otherwise."""
    rng, people, tables = np.random.default_rng(3), 1500, []
    in_target = np.arange(people) < (60 if name == "small target" else 500)
    frame = pd.DataFrame({"id": np.arange(people), "group": in_target})
    ends = (0.1, 0.5) if name in ("normal", "small target") else (0.005, 0.03)
    for _ in range(20):
        calls = linked_calls(rng, people, rng.uniform(*ends, 2500))
        v = 0.3 * in_target + rng.normal(size=people)
        y = v + rng.normal(size=people)
        if "cases" in name:
            y = y > np.quantile(y, 0.97)
        elif name == "log-normal":
            v, y = np.exp(v), np.exp(0.7 * y)
        genotypes = genetics.Genotypes(calls, frame["id"])
        traits = {"y": y} if "no V" in name else {"y": y, "v": v}
        table = run(genotypes, frame.assign(**traits), True, maf=0.002, window=15)
        tables.append(table["P"].dropna())
    for level in (0.05, 1e-3):
        ratio, error = rate(f"{name}, over {level:g}", [(p < level).mean() / level for p in tables])
        assert ratio <= 1 + 3 * error


def test_the_weights_protect_against_a_wrong_outcome_model():
    """snp4 moves V in the source only, and V's effect depends on a covariate."""
    found = []
    for seed in range(300):
        genotypes, frame = study(seed, snps=20)
        rng = np.random.default_rng([seed, 1])
        frame["age"] = rng.normal(size=len(frame)) + 0.5 * genotypes.calls[:, 3]
        frame["y"] = frame["v"] * frame["age"] + rng.normal(size=len(frame))
        found.append(run(genotypes, frame, "target", z="age", region="1:3-5")["P"]["snp4"] < 0.05)
    size, error = rate("source-only SNP", found)
    assert size <= 0.05 + 3 * error


@pytest.mark.parametrize("name", ["hmm", "chain", "regression", "admixture"])
def test_snp_models_in_the_general_test(name):
    """X moves V in the source, so it matters in the target only if it does so there too."""
    rng = np.random.default_rng(4)
    law = genetics.HaplotypeHMM(np.full(5, 0.2), np.full((5, 3), 1 / 3), rng.uniform(size=(5, 3)))
    if name == "chain":
        law = genetics.GenotypeChain.fit(np.asarray(law.sample(jax.random.key(0), (500,))))
    truth = declared = law.factors(2)
    if name == "regression":
        declared = {"x": cs.models.Ordinal(levels=[0, 1, 2])}
    elif name == "admixture":

        def ancestry(n):
            with numpyro.plate("rows", n):
                numpyro.sample("z", numpyro.distributions.Beta(1, 1).expand([1]).to_event(1))

        truth = {"z": ancestry, "x": genetics.admixture([0.1, 0.6], columns=[0])}
        declared = {"x": genetics.admixture(columns=[0])}
    genotypes, model = (
        cs.CovariateModel(**truth),
        cs.CovariateModel(**declared, v=cs.models.Linear()),
    )

    def draw(effect):
        data = genotypes.sample(1000, rng=rng)
        v = effect * data.x + data.z[:, 0] + rng.normal(size=1000)
        return cs.Data(x=data.x, z=data.z, v=v, y=v + rng.normal(size=1000))

    def rejects(effect):
        source, target = draw(0.4), draw(effect)
        test = cs.ShiftedCITest(
            *(model.fit(d, rng=0) for d in (source, target)), weights="surrogate"
        )
        return test.run(source, rng=rng).pvalue < 0.05

    size, _ = rate(f"{name}, size", [rejects(0) for _ in range(100)])
    power, _ = rate("power", [rejects(0.6) for _ in range(10)])
    assert size <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)
    assert power >= 0.8
