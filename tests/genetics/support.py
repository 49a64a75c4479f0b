"""A small simulated study."""

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl import genetics

ROLES = {"id": "id", "population": "group", "target": "target", "y": "y"}


def linked_calls(rng, people, frequencies, correlation=0.6):
    """Haplotypes that threshold an autoregression."""
    latent = rng.standard_normal((len(frequencies), 2, people), dtype=np.float32)
    for snp in range(1, len(latent)):
        latent[snp] = correlation * latent[snp - 1] + (1 - correlation**2) ** 0.5 * latent[snp]
    return (latent < special.ndtri(frequencies)[:, None, None]).sum(1, dtype=np.int8).T


def study(seed=0, source=900, target=400, snps=30):
    """snp4 moves V in the source only, snp12 in the target only, and snp20 lowers Y directly."""
    rng, people = np.random.default_rng(seed), source + target
    calls, in_target = (
        linked_calls(rng, people, rng.uniform(0.2, 0.5, snps)),
        np.arange(people) >= source,
    )
    v = 0.8 * np.where(in_target, calls[:, 11], calls[:, 3]) + rng.normal(size=people)
    y = v - 0.8 * calls[:, 19] + rng.normal(size=people)
    ids, group = [f"p{k:04}" for k in range(people)], np.where(in_target, "target", "source")
    frame = pd.DataFrame({"id": ids, "group": group, "v": v, "y": np.where(in_target, np.nan, y)})
    variants = genetics.Genotypes(calls, ids).variants.assign(REF="A", ALT="G")
    return genetics.Genotypes(calls, ids, variants), frame


def run(genotypes, frame, **options):
    return genetics.scan(genotypes, frame, **ROLES | {"v": "v" if "v" in frame else None} | options)


def write_vcf(path, genotypes):
    lines = [
        "##fileformat=VCFv4.2",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        *(f"##contig=<ID={name}>" for name in genotypes.variants["CHROM"].unique()),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *genotypes.samples]),
    ]
    spelt = np.array(["0/0", "0|1", "1/1", "./."])[genotypes.calls.T]
    for fields, calls in zip(genotypes.variants.to_numpy()[:, :5], spelt, strict=True):
        lines.append("\t".join([*map(str, fields), ".", ".", ".", "GT", *calls]))
    path.write_text("\n".join(lines) + "\n")
    return path
