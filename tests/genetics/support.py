"""A small simulated study, and its files."""

import gzip
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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
    return genetics.scan(
        genotypes,
        frame,
        **ROLES | {"v": "v" if "v" in getattr(frame, "columns", ()) else None} | options,
    )


def write_vcf(path, genotypes):
    lines = [
        "##fileformat=VCFv4.2",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        *(f"##contig=<ID={name}>" for name in genotypes.variants["CHROM"].unique()),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *genotypes.samples]),
    ]
    spelt = np.array(["0/0", "0|1", "1/1", "./."])[genotypes.calls.T]
    keys = "GT"
    if genotypes.dosages is not None:
        dosages = np.where(genotypes.dosages < 0, ".", genotypes.dosages.astype(str))
        keys, spelt = "GT:DS", spelt + ":" + dosages.T
    for fields, calls in zip(genotypes.variants.to_numpy()[:, :5], spelt, strict=True):
        lines.append("\t".join([*map(str, fields), ".", ".", ".", keys, *calls]))
    path.write_text("\n".join(lines) + "\n")
    return path


def write_records(path, samples, records, header=()):
    """A VCF of literal records, whose fields are separated by spaces."""
    lines = ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(samples), *records]
    text = ["##fileformat=VCFv4.2", *header, *(line.replace(" ", "\t") for line in lines)]
    path.write_text("\n".join(text) + "\n")
    return path


def write_plink(path, genotypes):
    """A .bed or a .pgen file, as `path` ends, with its two lists."""
    sites = genotypes.variants[["CHROM", "POS", "ID", "REF", "ALT"]]
    families = ["0"] * len(genotypes.samples) if genotypes.families is None else genotypes.families
    people = pd.DataFrame({"#FID": families, "IID": genotypes.samples})
    options = {"sep": "\t", "index": False}
    if path.suffix == ".bed":
        pytest.importorskip("bed_reader").to_bed(
            path, np.where(genotypes.calls < 0, np.nan, genotypes.calls)
        )
        bim = sites.assign(CM=0)[["CHROM", "ID", "CM", "POS", "ALT", "REF"]]
        bim.to_csv(path.with_suffix(".bim"), header=False, **options)
        people.assign(a=0, b=0, c=0, d=-9).to_csv(path.with_suffix(".fam"), header=False, **options)
        return path
    values = values_of(genotypes)
    writer = pytest.importorskip("pgenlib").PgenWriter
    with writer(bytes(path), *values.shape, nonref_flags=False, dosage_present=True) as file:
        for row in values.T:
            file.append_dosages(np.where(row < 0, -9, row).astype(np.float32))
    sites.rename(columns={"CHROM": "#CHROM"}).to_csv(path.with_suffix(".pvar"), **options)
    people.to_csv(path.with_suffix(".psam"), **options)
    return path


def write_bgen(path, genotypes, ref_last=False, named=True):
    """With `ref_last`, it is laid out as plink2 does by default."""
    writer, step = pytest.importorskip("bgen").BgenWriter, -1 if ref_last else 1
    names = genotypes.samples.tolist() if named else []
    with writer(str(path), len(genotypes.samples), samples=names) as file:
        for site, row in zip(genotypes.variants.itertuples(), values_of(genotypes).T, strict=True):
            chances = np.maximum(1 - np.abs(row[:, None] - np.arange(3.0)[::step]), 0)
            chances[row < 0] = np.nan
            alleles, varid = [site.REF, site.ALT][::step], "" if ref_last else f"v{site.Index}"
            file.add_variant(varid, site.ID, site.CHROM, site.POS, alleles, chances, bit_depth=24)
    Path(f"{path}.bgi").unlink()
    return path


def write(path, genotypes):
    """The genotypes, in the format that the name's ending says."""
    if path.suffix in (".bed", ".pgen"):
        return write_plink(path, genotypes)
    if path.suffix == ".bgen":
        return write_bgen(path, genotypes)
    cyvcf2 = pytest.importorskip("cyvcf2")
    if path.suffix == ".vcf":
        return write_vcf(path, genotypes)
    text = write_vcf(path.with_name("text.vcf"), genotypes)
    if path.suffix == ".gzip":
        path.write_bytes(gzip.compress(text.read_bytes()))
        return path
    reader = cyvcf2.VCF(str(text))
    writer = cyvcf2.Writer(str(path), reader)
    for record in reader:
        writer.write_record(record)
    writer.close()
    return path


def values_of(genotypes):
    return genotypes.calls if genotypes.dosages is None else genotypes.dosages


def subset(genotypes, people=slice(None), columns=slice(None), **changes):
    """Some people and variants, with `changes` to the variants' columns."""
    variants = genotypes.variants.iloc[columns].assign(**changes)
    values = values_of(genotypes)[people][:, columns]
    return genetics.Genotypes(values, genotypes.samples[people], variants)


def imputed_from(genotypes, seed=0):
    """Dosages in steps of 1/8, which every format holds exactly, with a few missing."""
    rng = np.random.default_rng(seed)
    dosages = (genotypes.calls + rng.integers(-2, 3, genotypes.calls.shape) / 8).clip(0, 2)
    dosages[rng.random(dosages.shape) < 0.01] = -1
    return genetics.Genotypes(dosages, genotypes.samples, genotypes.variants)


def tool(name, *arguments):
    """What another program prints; the test skips where that program is not installed."""
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def plink2(*arguments):
    return tool("plink2", *arguments, "--threads", 1, "--memory", 640)


def dense_calls(rng, people, snps=300, switch=0.01, founders=30, panel=None):
    """Mosaics of a few founders' haplotypes, which share a tree that changes now and then.

    Populations that share a `panel` have the same variants, and linkage that fades at `switch`.
    """
    panel = founder_panel(rng, snps, founders) if panel is None else panel
    shares = rng.dirichlet(np.full(panel.shape[1], 3.0))
    copied, haplotypes = np.zeros(2 * people, int), np.empty((len(panel), 2 * people), np.int8)
    for snp, alleles in enumerate(panel):
        jumps = rng.random(2 * people) < (switch if snp else 1)
        copied[jumps] = rng.choice(len(shares), jumps.sum(), p=shares)
        haplotypes[snp] = alleles[copied] ^ (rng.random(2 * people) < 0.005)
    return (haplotypes[:, ::2] + haplotypes[:, 1::2]).T


def founder_panel(rng, snps, founders=30):
    """Alleles (snps, founders). Each is carried by a run of the founders, in a drifting order."""
    order, panel = rng.permutation(founders), np.zeros((snps, founders), bool)
    for snp in range(snps):
        if snp % 25 == 0:
            cuts = rng.integers(founders, size=5)
            order = np.roll(order, 1) if rng.random() < 0.5 else rng.permutation(founders)
        low, high = np.sort(rng.choice(cuts, 2, replace=False))
        panel[snp, order[low : high + 1]] = True
    return panel


def scan_of(calls, n_source, variants=None, **columns):
    """The scan of people in this order, the source first. `options` go to the scan."""
    options, people = columns.pop("options", {}), np.arange(len(calls))
    frame = pd.DataFrame({"id": people, "group": np.where(people < n_source, "source", "target")})
    return run(genetics.Genotypes(calls, people, variants), frame.assign(**columns), **options)


def siblings(rng, families, size, snps):
    """Calls of unlinked SNPs, and each person's family. Neighbouring rows are in other families."""
    parents = rng.random((2, 2, families, snps), np.float32) < rng.uniform(0.1, 0.5, snps)
    picks = rng.integers(2, size=(size, 2, families, snps), dtype=np.int8)
    calls = np.where(picks, parents[:, 0], parents[:, 1]).sum(axis=1, dtype=np.int8)
    return calls.reshape(-1, snps), np.tile(np.arange(1, families + 1), size)
