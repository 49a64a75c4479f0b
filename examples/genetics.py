"""Which SNPs matter for a trait in an ancestry where only a biomarker was measured?

Usage: python examples/genetics.py

Simulates two ancestries, each with its own correlations between nearby SNPs. One SNP raises the
biomarker in the source only, one in the target only, and one acts on the trait directly. Writes
genetics.png to the current folder.
"""

import jax
import numpy as np
import numpyro
import pandas as pd

import cspcr_ppl as cs
from cspcr_ppl import genetics

numpyro.enable_x64()
rng = np.random.default_rng(0)
N_SOURCE, N_TARGET, N_SNPS = 3000, 1500, 400
SOURCE_ONLY, TARGET_ONLY, DIRECT = 80, 200, 320

# The ancestries share six founder haplotypes, but mix them differently.
founders = rng.permuted(np.tile([0.02, 0.02, 0.02, 0.98, 0.98, 0.98], (N_SNPS, 1)), axis=1)
source_law, target_law = (
    genetics.HaplotypeHMM(np.full(N_SNPS, jump), rng.dirichlet([3] * 6, N_SNPS), founders)
    for jump in (0.1, 0.2)
)
calls = np.r_[
    source_law.sample(jax.random.key(1), (N_SOURCE,)),
    target_law.sample(jax.random.key(2), (N_TARGET,)),
]
in_target = np.arange(len(calls)) >= N_SOURCE
ldl = 0.5 * np.where(in_target, calls[:, TARGET_ONLY], calls[:, SOURCE_ONLY])
ldl += rng.normal(size=len(calls))
plaque = ldl - 0.5 * calls[:, DIRECT] + rng.normal(size=len(calls))
people = pd.DataFrame(
    {
        "person": [f"P{k}" for k in range(len(calls))],
        "ancestry": np.where(in_target, "B", "A"),
        "ldl": ldl,
        "plaque": np.where(in_target, np.nan, plaque),
    }
)

# With real data, give the path of a VCF, BCF or PLINK file in place of `genotypes`.
names = [f"snp{k}" for k in range(N_SNPS)]
variants = pd.DataFrame({"CHROM": "1", "POS": 5000 * np.arange(1, N_SNPS + 1), "ID": names})
genotypes = genetics.Genotypes(calls, people["person"], variants)
roles = {"id": "person", "population": "ancestry", "target": "B", "y": "plaque"}
result = genetics.scan(genotypes, people, **roles, v="ldl")
print(result.summary())
result.plot().savefig("genetics.png", dpi=150)

print("\nThe p-value of each planted SNP's cluster:")
scans = {"source": genetics.scan(genotypes, people, **roles), "target": result}
for role, snp in {"source only": SOURCE_ONLY, "target only": TARGET_ONLY, "direct": DIRECT}.items():
    found = []
    for population, scan in scans.items():
        table = scan.table.set_index("ID")
        found.append(f"{table['P'][table['CLUSTER'][names[snp]]]:8.2g} in the {population}")
    print(f"  {names[snp]:7} {role:12}", ",".join(found))

# One SNP again, by the general test, with an HMM of the 10 SNPs around it as the model of X | Z.
near = calls[:, TARGET_ONLY - 5 : TARGET_ONLY + 6]
x, z = near[:, 5], np.delete(near, 5, axis=1)
source_data = cs.Data(x=x[:N_SOURCE], z=z[:N_SOURCE], v=ldl[:N_SOURCE], y=plaque[:N_SOURCE])
target_data = cs.Data(x=x[N_SOURCE:], z=z[N_SOURCE:], v=ldl[N_SOURCE:])
hmm = genetics.HaplotypeHMM.fit(near[:N_SOURCE], n_clusters=6, rng=0)
model = cs.CovariateModel(x=hmm.factors(5)["x"], v=cs.models.Linear())
test = cs.ShiftedCITest(
    model.fit(source_data, rng=0), model.fit(target_data, rng=0), weights="surrogate"
)
print(f"\n{names[TARGET_ONLY]} by ShiftedCITest: p = {test.run(source_data, rng=0).pvalue:.2g}")
