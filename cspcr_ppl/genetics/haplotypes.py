"""The recursions of the fastPHASE model, and its fit by EM.

Each of a person's two haplotypes follows a chain over K clusters, so the hidden state is a K × K
table. A step needs only the table's margins: it costs K² rather than K⁴. `advance` and `emissions`
use operators alone, so that NumPy and JAX share them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cspcr_ppl.runtime.errors import InputError

CLUSTERS, EM_STEPS = 12, 20
_CELLS = 2**22  # People are taken in chunks, so that the forward tables hold this many numbers.
_PSEUDOCOUNT = 0.05  # This keeps every genotype possible for people outside the panel.


class Chain(NamedTuple):
    """The parameters, with a row for each SNP, as `HaplotypeHMM` describes them."""

    jump: Any
    weights: Any
    frequencies: Any


def advance(table: Any, jump: Any, weights: Any) -> Any:
    """Carry symmetric tables (K, K, people) that sum to 1 on to the next SNP."""
    landing = jump * weights[:, None]
    # One haplotype lands anew. The case that both do is halved, as the transpose counts it again.
    half = (1 - jump) * table.sum(0) + landing / 2
    moved = landing[:, None] * half
    return (1 - jump) ** 2 * table + moved + moved.swapaxes(0, 1)


def emissions(frequencies: Any) -> list[Any]:
    """For genotypes 0, 1 and 2, the chance under each pair of clusters."""
    first, second = frequencies[:, None], frequencies[None, :]
    return [(1 - first) * (1 - second), first + second - 2 * first * second, first * second]


def _sweep(chain: Chain, calls: np.ndarray) -> Iterator[tuple[slice, int, Any, Any, Any, Any]]:
    """Forward, then backward over the SNPs.

    Yields the people, the SNP, the state's law given the SNPs before it, the likelihoods of this
    SNP and of those after it, and the previous state's law given the SNPs up to that one.
    """
    count, clusters = chain.weights.shape
    # A missing call, −1, picks the last table.
    tables = [np.stack([*emissions(f), np.ones((clusters,) * 2)], -1) for f in chain.frequencies]
    size = max(1, _CELLS // (count * clusters**2))
    for start in range(0, len(calls), size):
        people = slice(start, start + size)
        chunk = calls[people].T.astype(np.intp)
        filtered = [np.full((clusters, clusters, chunk.shape[1]), 1 / clusters**2)]
        for snp in range(count):
            table = advance(filtered[-1], chain.jump[snp], chain.weights[snp])
            table *= tables[snp].take(chunk[snp], axis=-1)
            total = table.sum((0, 1))
            if not total.all():
                raise InputError(
                    f"The genotypes in row {start + total.argmin()} are impossible under this "
                    f"HMM at SNP {snp}; keep its frequencies strictly between 0 and 1."
                )
            filtered.append(table / total)
        after = np.ones_like(filtered[0])
        for snp in reversed(range(count)):
            jump, weights = chain.jump[snp], chain.weights[snp]
            here = tables[snp].take(chunk[snp], axis=-1)
            yield people, snp, advance(filtered[snp], jump, weights), here, after, filtered[snp]
            # This is `advance` run backwards.
            after = here * after
            one_jumps = np.tensordot(weights, after, 1)
            half = jump * (1 - jump) * one_jumps + jump**2 * (weights @ one_jumps) / 2
            after = (1 - jump) ** 2 * after + half + half[:, None]
            after /= after.sum((0, 1))


def conditionals(chain: Chain, calls: np.ndarray) -> np.ndarray:
    """Each SNP's law given all the others: (people, SNPs, 3)."""
    laws = np.empty((*calls.shape, 3))
    for people, snp, before, _, after, _ in _sweep(chain, calls):
        laws[people, snp] = np.tensordot(emissions(chain.frequencies[snp]), before * after, 2).T
    return laws / laws.sum(-1, keepdims=True)


def fit_chain(calls: np.ndarray, clusters: int, steps: int, rng: np.random.Generator) -> Chain:
    """Run EM from the genotypes of a few people picked at random."""
    count = calls.shape[1]
    founders = calls[rng.integers(len(calls), size=clusters)].T
    frequencies = np.where(founders < 0, 0.5, 0.2 + 0.3 * founders)
    frequencies += rng.uniform(-0.15, 0.15, frequencies.shape)
    jump = np.r_[1.0, np.full(count - 1, 0.05)]
    chain = Chain(jump, np.full((count, clusters), 1 / clusters), frequencies)
    for _ in range(steps):
        chain = em_step(chain, calls)
    return chain


def em_step(chain: Chain, calls: np.ndarray) -> Chain:
    """Re-estimate from the expected counts of jumps and alleles on one haplotype a person."""
    landings, alt, seen = np.zeros((3, *chain.weights.shape))
    for people, snp, before, here, after, previous in _sweep(chain, calls):
        jump, weights, frequency = (part[snp] for part in chain)
        likelihood = here * after
        likelihood /= (before * likelihood).sum((0, 1))
        other = (1 - jump) * previous.sum(0) + jump * weights[:, None]
        landings[snp] += jump * weights * np.tensordot(likelihood, other, 2)
        by_call = (before * likelihood) @ (calls[people, snp, None] == np.arange(3)).astype(float)
        # The chance that this haplotype, and not the other, carries a heterozygote's ALT.
        carries = np.outer(frequency, 1 - frequency)
        alt[snp] += (by_call[..., 1] * carries / (carries + carries.T) + by_call[..., 2]).sum(1)
        seen[snp] += by_call.sum((1, 2))
    landings += _PSEUDOCOUNT / chain.weights.shape[1]
    jumps = landings.sum(1)
    return Chain(
        np.r_[1.0, jumps[1:] / (len(calls) + 2 * _PSEUDOCOUNT)],
        landings / jumps[:, None],
        (alt + _PSEUDOCOUNT) / (seen + 2 * _PSEUDOCOUNT),
    )
