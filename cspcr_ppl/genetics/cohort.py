"""The people of a scan, with the columns that every SNP's test holds fixed."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from cspcr_ppl.genetics.regression import (
    generalised_root,
    mean_filled,
    precision_for,
)
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.logistic import fit_logistic
from cspcr_ppl.stats.projection import Projection

MIN_SPARE_PEOPLE = 20  # A fit needs this many more people than it has columns.


@dataclass(frozen=True)
class People:
    """The people of one population, in the order of their genotype file.

    Attributes
    ----------
    rows
        Their rows in the table of phenotypes.
    places
        For each of their genotype files, their positions in it, or −1.
    z, v
        The standardised covariates and surrogates. The source's `z` ends with its groups.
    basis
        The splines of V that the outcome model uses, and any other terms of V that Y follows.
    families
        In one numbering for both populations, if they were given.
    """

    # A checkpoint holds whatever the order of the table and of the files.
    rows: np.ndarray = field(compare=False)
    places: np.ndarray = field(compare=False)
    z: np.ndarray
    v: np.ndarray
    basis: np.ndarray
    families: Clusters | None = None


class Side:
    """One population's `fixed` rows: a constant, then centred, `n_z` of Z, V's terms and any Y.

    `people` are its columns in a table of calls, and `root` inverts the Gram matrix as far as Z.
    """

    def __init__(self, people: slice, z: np.ndarray, *others: np.ndarray) -> None:
        self.people, self.n_z = people, z.shape[1]
        columns = [column for part in (z, *others) for column in part.T]
        self.fixed: np.ndarray = np.ones((1 + len(columns), len(z)), precision_for(len(z)))
        for row, column in zip(self.fixed[1:], columns, strict=True):
            row[:] = column - column.mean()
        self.gram = np.zeros((len(self.fixed),) * 2)
        for chunk in row_chunks(len(z)):
            values = self.fixed[:, chunk].astype(float)
            self.gram += values @ values.T
        held = slice(self.n_z + 1)
        self.root = generalised_root(self.gram[held, held], self.fixed.dtype)[0]

    def beyond_z(self, values: np.ndarray) -> np.ndarray:
        """What Z leaves of values (k, people)."""
        z = self.fixed[: self.n_z + 1]
        return np.asarray(values - (values @ z.T @ self.root @ self.root.T).astype(z.dtype) @ z)


@dataclass(frozen=True)
class Cohort:
    """The people of a scan. `y` is the source's trait: 0 and 1, or in units of `y_scale`.

    If `assume` is "nothing", the target's measured people stand in `source`, and are in `target`
    too. `n_source` is always the true source's size.
    """

    source: People
    target: People
    y: np.ndarray
    y_scale: float
    binary: bool
    assume: str
    n_source: int

    @property
    def has_v(self) -> bool:
        return self.source.v.shape[1] > 0

    @property
    def genotyped(self) -> tuple[str, ...]:
        """The populations whose genotypes enter the tests."""
        if self.assume == "same_outcome":
            return ("source", "target") if self.has_v else ("source",)
        return ("target",)

    @property
    def linkage_side(self) -> int:
        """The population in which variants are clustered."""
        return 0 if self.assume == "same_outcome" else 1

    def label(self, name: str) -> str:
        is_measured = name == "source" and self.assume == "nothing"
        return "measured part of the target" if is_measured else name

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        n, source, target = len(self.y), self.source, self.target
        return (
            Side(slice(n), source.z, source.basis, self.y[:, None]),
            Side(slice(n, None), target.z, target.basis),
        )

    @cached_property
    def tail_weight(self) -> float:
        """The largest kurtosis of Y and V, over the normal law's."""
        columns = [values - values.mean() for values in (self.y, *self.target.v.T)]
        squares = [values * values for values in columns]
        return max(1.0, *(s @ s * len(s) / max(s.sum() ** 2, 1e-300) / 3 for s in squares))

    @cached_property
    def is_far(self) -> bool:
        """Whether at equal Z, the target's V is over one sd from the source's."""
        source, target, width = self.source, self.target, self.target.z.shape[1]
        fit = Projection(np.c_[source.z, np.ones(len(self.y))])
        moved = (target.z.mean(0) - source.z[:, :width].mean(0)) @ fit.slopes(source.v)[:width]
        shift = target.v.mean(0) - source.v.mean(0) - moved
        return bool((np.abs(shift) > fit.residuals(source.v).std(0)).any())

    @cached_property
    def prevalence(self) -> float:
        """Of a binary trait in the target, as its Z and V predict."""
        width = self.target.z.shape[1]
        source, target = (
            np.c_[np.ones(len(people.z)), people.z[:, :width], people.basis]
            for people in (self.source, self.target)
        )
        slopes = fit_logistic(source, self.y, np.r_[0.0, np.ones(source.shape[1] - 1)])
        return float(special.expit(target @ slopes).mean())

    def carrying(self, calls: np.ndarray) -> "Cohort":
        """With these variants (k, people) among V's terms, so that their effects are carried."""
        if not len(calls):
            return self
        source, target = (
            replace(people, basis=np.c_[people.basis, mean_filled(calls[:, side.people].T)])
            for people, side in zip((self.source, self.target), self.sides, strict=True)
        )
        return replace(self, source=source, target=target)

    def logits(self, snps: np.ndarray) -> np.ndarray:
        """The log odds of a binary trait in the source, given some SNPs (people, SNPs)."""
        return self._fit_logits(snps) if snps.shape[1] else self._plain_logits

    @cached_property
    def _plain_logits(self) -> np.ndarray:
        return self._fit_logits(np.empty((len(self.y), 0)))

    def _fit_logits(self, snps: np.ndarray) -> np.ndarray:
        design = np.c_[np.ones(len(snps)), snps, self.source.z, self.source.basis]
        return design @ fit_logistic(design, self.y, np.r_[0.0, np.ones(design.shape[1] - 1)])

    def spare_people(self) -> dict[str, int]:
        """For each population with a fitted model, the degrees of freedom left for SNPs."""
        used = {"source": self.source} | ({"target": self.target} if self.has_v else {})
        return {name: len(p.rows) - p.z.shape[1] - p.basis.shape[1] for name, p in used.items()}

    @property
    def room(self) -> int:
        """The degrees of freedom that SNPs may use."""
        spare = self.spare_people()
        return spare["target"] if self.assume == "surrogacy" else min(spare.values())
