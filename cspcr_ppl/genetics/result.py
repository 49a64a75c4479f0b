"""The table that a scan returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special, stats

from cspcr_ppl.diagnostics.verdict import ESS
from cspcr_ppl.genetics.chromosomes import genome_order
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.quality_control import MISLABEL_VERDICTS
from cspcr_ppl.genetics.writing import gwas_ssf, write_table
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.imports import prepare_matplotlib
from cspcr_ppl.runtime.spelling import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CORRECTIONS = ("bh", "by", "bonferroni")
_COLUMNS = [
    *("CHROM", "POS", "ID", "REF", "ALT", "P", "Q", "LOG10P", "DIRECTION", "BETA", "SE"),
    *("AF_SOURCE", "AF_TARGET", "ESS", "CLUSTER", "MEMBERS", "VERDICT", "REASON"),
]
_LOCUS_COLUMNS = [
    *("CHROM", "START", "END", "LEAD", "P", "Q", "LOG10P", "POS", "REF", "ALT", "BETA", "SE"),
    *("BLOCK_START", "BLOCK_END", "VARIANTS", "VERDICT", "REASON"),
]
_FOUND = 0.05  # The summary counts the loci whose Q is below this.
_ESTIMATES = ["effect", "error", "z", "ess", "far", "people"]
_MEDIAN_CHI2 = float(special.chdtri(1, 0.5))
_HIGH_INFLATION = 1.1
_NATURAL_DOUBTS = 0.02  # Up to this share of variants may look mislabelled in sound files.
_HIDDEN = (
    "There are loci with Q < 0.05, but no such SNP, since each SNP's neighbours stand in for it. "
    "Read the loci (result.loci or --loci), not the table of variants alone."
)
_DETERMINED = "determined by its neighbours or the other columns"


@dataclass(frozen=True, eq=False, repr=False)
class ScanResult:
    """The outcome of `scan`.

    Attributes
    ----------
    loci : DataFrame
        A row for each block of variants, tested given what lies outside it. `START` and `END` bound
        the narrowest interval that holds its signal, and `LEAD` names its strongest variant.
    table : DataFrame
        A row for each variant, in the order of the genome. `P` is missing unless the variant was
        tested; `VERDICT` and `REASON` then say why.
    inflation : float
        The genomic inflation factor λ: the tested SNPs' median χ², over its value under the null.
    n_source, n_target : int
        The people used.
    excluded : DataFrame
        The `ID` of each person left out, and the `REASON`.
    notes : tuple of str
        What the scan left out, changed or assumed.
    warnings : tuple of str
        Reasons to doubt the scan as a whole.
    """

    table: pd.DataFrame
    inflation: float
    n_source: int
    n_target: int
    excluded: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    loci: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_LOCUS_COLUMNS))

    def top(self, n: int = 10) -> pd.DataFrame:
        """The `n` tested SNPs with the strongest evidence, strongest first.

        Parameters
        ----------
        n : int, default 10
            The most SNPs to return.

        Returns
        -------
        DataFrame
            Their rows of `table`.
        """
        return self.table.dropna(subset="LOG10P").nlargest(n, "LOG10P")

    def summary(self, n: int = 5) -> str:
        """The `n` strongest loci and SNPs, what was tested, the notes and the warnings.

        Parameters
        ----------
        n : int, default 5
            The most loci to list, and the most SNPs.

        Returns
        -------
        str
            Plain text to print.
        """
        table = self.table
        tested, members = table["P"].notna().sum(), (table["VERDICT"] == "clustered").sum()
        loci = self.loci.dropna(subset="P").nlargest(len(self.loci), "LOG10P")
        about = ["CHROM", "START", "END", "LEAD", "P", "Q", "BETA", "SE", "VERDICT"]
        lines = [
            f"Loci: {(loci['Q'] < _FOUND).sum():,} with Q < {_FOUND}, of {len(loci):,} tested",
            loci[about][:n].to_string(index=False, float_format="{:.3g}".format),
            "",
            f"People: {self.n_source:,} in the source, {self.n_target:,} in the target",
            f"Variants: {tested:,} tested, {members:,} in their clusters, "
            f"{len(table) - tested - members:,} skipped",
        ]
        skipped = table.loc[table["VERDICT"] == "skipped", "REASON"].value_counts()
        lines += [f"  {count:>9,}  {reason}" for reason, count in skipped.items()]
        if tested:
            verdicts = table.loc[table["P"].notna(), "VERDICT"].value_counts()
            shown = ["CHROM", "POS", "ID", "P", "Q", "BETA", "SE", "VERDICT"]
            lines += [
                "Verdicts: " + ", ".join(f"{count:,} {name}" for name, count in verdicts.items()),
                f"Genomic inflation factor: {self.inflation:.2f}",
                "",
                "Single SNPs, each given its neighbours, which in dense linkage can hide a locus:",
                self.top(n)[shown].to_string(index=False, float_format="{:.3g}".format),
            ]
        remarks = [f"Note: {note}" for note in self.notes]
        remarks += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, "", *remarks]).rstrip()

    def plot(self) -> "Figure":
        """The loci along the genome, and below them the SNPs' Manhattan and QQ plots.

        Returns
        -------
        matplotlib.figure.Figure
            Save it with `savefig`.
        """
        prepare_matplotlib()
        from cspcr_ppl.genetics.plots import plot_scan

        return plot_scan(self.loci, self.table, self.inflation)

    def to_tsv(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as tab-separated text, with `NA` for missing.

        Parameters
        ----------
        path : path
            The file to write or replace. A name that ends in `.gz` gives blocked gzip, which
            `tabix -S1 -s1 -b2 -e2` can index.
        """
        write_table(self.table, path)

    def loci_to_tsv(self, path: str | os.PathLike[str]) -> None:
        """Write `loci` as tab-separated text, with `NA` for missing.

        Parameters
        ----------
        path : path
            The file to write or replace. A name that ends in `.gz` gives blocked gzip, which
            `tabix -S1 -s1 -b2 -e3` can index.
        """
        write_table(self.loci, path)

    def to_gwas_ssf(self, path: str | os.PathLike[str]) -> None:
        """Write the tested variants in the GWAS Catalog's format, GWAS-SSF.

        The effect allele is ALT, its frequency is the target's, and `n` is the source's size.

        Parameters
        ----------
        path : path
            The file to write or replace, compressed as by `to_tsv`.
        """
        write_table(gwas_ssf(self.table, self.n_source), path, missing="#NA")

    def __repr__(self) -> str:
        return self.summary()


def assemble(
    variants: pd.DataFrame,
    estimates: pd.DataFrame,
    blocks: pd.DataFrame,
    added: list[int],
    cohort: Cohort,
    correction: str,
    excluded: pd.DataFrame,
    notes: list[str],
) -> ScanResult:
    """Join the representatives' estimates to all the variants."""
    by_variant = estimates.reindex(index=variants.index, columns=_ESTIMATES).astype(float)
    z = by_variant["z"].to_numpy()
    if not (tested := ~np.isnan(z)).any():
        raise nothing_tested(variants["REASON"].replace("", _DETERMINED), notes)
    log_p = np.log(2) + special.log_ndtr(-np.abs(z))
    p, q = _corrected(log_p, correction)

    # A member may have been tested in its representative's place.
    successors = dict(zip(variants["LEADER"][estimates.index], estimates.index, strict=True))
    leaders = variants["LEADER"].map(successors | {-1: -1}).to_numpy(int)
    names = _unique_names(variants)
    member = (leaders >= 0) & (leaders != variants.index)
    leader_names = np.where(leaders >= 0, names.to_numpy()[leaders], "")
    table = variants.assign(
        P=p,
        Q=q,
        LOG10P=np.abs(log_p) / np.log(10),
        DIRECTION=np.select([by_variant["effect"] > 0, by_variant["effect"] < 0], ["+", "-"], ""),
        BETA=by_variant["effect"] * cohort.y_scale,
        SE=by_variant["error"] * cohort.y_scale,
        ESS=by_variant["ess"],
        CLUSTER=leader_names,
        MEMBERS=names[member].groupby(leaders[member]).agg(",".join),
    ).fillna({"MEMBERS": ""})
    cases = [
        (member, "clustered", "represented by " + table["CLUSTER"]),
        (leaders < 0, "skipped", variants["REASON"]),
        (~tested, "skipped", _DETERMINED),
        *_concerns(by_variant, variants["DOUBT"], len(cohort.y)),
    ]
    flags, verdicts, reasons = zip(*cases, strict=True)
    table["VERDICT"] = np.select(flags, verdicts, "ok")
    table["REASON"] = np.select(flags, [np.asarray(reason, object) for reason in reasons], "")
    table = table.iloc[genome_order(table)].reset_index(drop=True)

    if added := [row for row in added if not tested[row]]:
        notes = [
            *notes,
            "These untested variants have strong effects beyond their neighbours', which were "
            f"tested given them too: {listing(names[added].tolist())}.",
        ]
    inflation = float(np.median(z[tested] ** 2) / _MEDIAN_CHI2)
    people = len(cohort.source.rows), len(cohort.target.rows)
    table = table[_COLUMNS].astype({"MEMBERS": str, "REASON": str})
    concerns = _warnings(table, inflation)
    if (doubted := variants["DOUBT"].fillna("") != "").any():
        remark = _mislabelled(names[doubted].tolist())
        # Between ancestries a few such variants are natural, and matter only among the hits.
        if doubted.sum() > _NATURAL_DOUBTS * (leaders >= 0).sum() or (q[doubted] < 0.1).any():
            concerns += (remark,)
        else:
            notes = [*notes, remark]
    loci = _locus_table(blocks, variants, names, cohort, correction)
    if count := int(((loci["Q"] < 0.1) & (loci["VERDICT"] == "unreliable")).sum()):
        concerns += (f"The p-value is unreliable for {count:,} of the loci with Q below 0.1.",)
    if (loci["Q"] < _FOUND).any() and not (q < _FOUND).any():
        concerns += (_HIDDEN,)
    remarks = tuple(dict.fromkeys(notes))
    return ScanResult(table, inflation, *people, excluded, remarks, concerns, loci)


def _corrected(log_p: np.ndarray, correction: str) -> tuple[np.ndarray, np.ndarray]:
    """P and Q, which are NaN where there was no test."""
    # A p-value of 0 would be a false statement; LOG10P goes on where P stops.
    p, tested = np.exp(log_p).clip(np.finfo(float).tiny, 1), ~np.isnan(log_p)
    if correction == "bonferroni":
        return p, np.minimum(1, p * tested.sum())
    q = np.full(len(p), np.nan)
    if tested.any():
        q[tested] = stats.false_discovery_control(p[tested], method=correction)
    return p, q


def _locus_table(
    blocks: pd.DataFrame, variants: pd.DataFrame, names: pd.Series, cohort: Cohort, correction: str
) -> pd.DataFrame:
    leads, positions = variants.loc[blocks["lead"]].set_axis(blocks.index), variants["POS"]
    p, q = _corrected(blocks["log_p"].to_numpy(), correction)
    ends = {"START": "low", "END": "high", "BLOCK_START": "first", "BLOCK_END": "last"}
    cases = [
        (blocks["log_p"].isna(), "skipped", _DETERMINED),
        *_concerns(blocks, leads["DOUBT"], len(cohort.y)),
    ]
    flags, verdicts, reasons = zip(*cases, strict=True)
    table = leads.assign(
        **{name: positions[blocks[rows]].to_numpy() for name, rows in ends.items()},
        LEAD=names[blocks["lead"]].to_numpy(),
        P=p,
        Q=q,
        LOG10P=blocks["log_p"].abs() / np.log(10),
        BETA=blocks["effect"].where(blocks["log_p"].notna()) * cohort.y_scale,
        SE=blocks["error"].where(blocks["log_p"].notna()) * cohort.y_scale,
        VARIANTS=blocks["count"],
        VERDICT=np.select(flags, verdicts, "ok"),
        REASON=np.select(flags, reasons, ""),
    )
    return table.iloc[genome_order(table)].reset_index(drop=True)[_LOCUS_COLUMNS]


def nothing_tested(reasons: pd.Series, notes: list[str]) -> InputError:
    """The error of a scan in which every variant has a reason not to be tested."""
    counts = "; ".join(f"{n:,} with {reason!r}" for reason, n in reasons.value_counts().items())
    return InputError(
        f"No variant could be tested: {counts}. Check the files, the region and the filters maf, "
        f"max_missing and min_info. {' '.join(dict.fromkeys(notes))}".strip()
    )


def _unique_names(variants: pd.DataFrame) -> pd.Series:
    """The ID, or CHROM:POS:REF:ALT where the ID is absent or shared."""
    ids = variants["ID"]
    places = variants["CHROM"].str.cat(
        [variants["POS"].astype(str), variants["REF"], variants["ALT"]], ":"
    )
    return ids.where((ids != ".") & ~ids.duplicated(keep=False), places)


def _concerns(
    estimates: pd.DataFrame, doubts: pd.Series, n_source: int
) -> list[tuple[pd.Series, str, str]]:
    """When a p-value is in doubt, how much, and why; the gravest first."""
    few_weights, few_people = "the effective sample size is small", "a few people decide the result"
    caution_ess, unreliable_ess = ESS
    concerns = [
        *((doubts == reason, verdict, reason) for reason, verdict in MISLABEL_VERDICTS.items()),
        (estimates["ess"] < unreliable_ess, "unreliable", few_weights),
        (estimates["people"] < 3, "unreliable", few_people),
        (estimates["ess"] < max(caution_ess, n_source / 10), "caution", few_weights),
        (estimates["people"] < 10, "caution", few_people),
        (estimates["far"] > 0.5, "caution", "the target's V lies far from the source's"),
    ]
    return sorted(concerns, key=lambda concern: concern[1] != "unreliable")


def _mislabelled(flagged: list[str]) -> str:
    return (
        f"By their frequencies or linkage, {len(flagged):,} variants may have REF and ALT "
        f"mislabelled in one of the files, which would spoil their P and BETA: "
        f"{listing(flagged, 5)}. Check both files against the reference genome."
    )


def _warnings(table: pd.DataFrame, inflation: float) -> tuple[str, ...]:
    tested = table[table["P"].notna()]
    messages = []
    # The median of a few dozen SNPs is often high by chance.
    below_half = stats.binomtest(int((tested["P"] < 0.5).sum()), len(tested), alternative="greater")
    if inflation > _HIGH_INFLATION and below_half.pvalue < 0.001:
        messages.append(
            f"The genomic inflation factor is {inflation:.2f}. Unless many SNPs have real effects, "
            "the p-values are too small: add ancestry components to Z, and remove relatives."
        )
    if count := int(((tested["Q"] < 0.1) & (tested["VERDICT"] == "unreliable")).sum()):
        messages.append(f"The p-value is unreliable for {count:,} of the SNPs with Q below 0.1.")
    return tuple(messages)
