"""Is there ancestry that the groups and Z do not account for?

In one population that mates at random, a genotype's variance equals its share of heterozygotes.
A mixture of populations has more variance and fewer heterozygotes, which is Wahlund's effect.
A Z that tells them apart takes the excess out of the variance again.
"""

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.chromosomes import chromosome_key
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.products import Products

# Peoples of one continent differ by an F of up to about 0.01, and continents by 0.05 to 0.15.
_LARGE_F, _CLEAR_Z = 0.025, 3.0
_LEADERS_A_TEST = 5  # Linked representatives say about as much as a fifth as many free ones.


def excess_variance(products: Products, rows: np.ndarray) -> dict[str, np.ndarray]:
    """For each population, each variant's inbreeding coefficient F, given Z."""
    columns = {}
    for k, name in enumerate(("source", "target")):
        grams, n = products.beyond(k, rows), products.sides[k].fixed.shape[1]
        spread = grams.squares * n / max(grams.df, 1)
        mixed = products.heterozygotes(k)[rows]
        columns[name] = (spread - mixed) / np.maximum(spread + mixed, 1e-9)
    return columns


def structure_warnings(excess: pd.DataFrame, variants: pd.DataFrame, cohort: Cohort) -> list[str]:
    """Dosages and haploid calls have other laws, so they are not counted."""
    own = variants.loc[excess["row"]]
    counted = own["WHOLE"] & ~own["CHROM"].map(chromosome_key).isin(["X", "Y", "MT"])
    messages = []
    for name in cohort.genotyped if counted.any() else ():
        value = float(excess[name][counted.to_numpy()].mean())
        tests = len(getattr(cohort, name).rows) * max(counted.sum() / _LEADERS_A_TEST, 1)
        if value > max(_LARGE_F, _CLEAR_Z / np.sqrt(tests)):
            messages.append(
                f"The {cohort.label(name)} has too few heterozygotes, given Z (F = {value:.3f}), "
                "as a mixture of ancestries has. If they differ in the trait or in V, the p-values "
                "are too small: add ancestry components to Z."
            )
    return messages
