"""The table that a scan returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from cspcr_ppl.genetics.writing import write_gwas_ssf, write_table
from cspcr_ppl.runtime.imports import prepare_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOCUS_COLUMNS = [
    *("CHROM", "START", "END", "LEAD", "P", "Q", "LOG10P", "POS", "REF", "ALT", "BETA", "SE"),
    *("BLOCK_START", "BLOCK_END", "VARIANTS", "VERDICT", "REASON", "P_SOURCE", "P_TARGET_V"),
]
FOUND = 0.05  # The summary counts the loci whose Q is below this.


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
        tested; `VERDICT` and `REASON` then say why. Every usable variant has its marginal effect.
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
    metadata : dict
        What `to_gwas_ssf` says of the study, under that format's names.
    """

    table: pd.DataFrame
    inflation: float
    n_source: int
    n_target: int
    excluded: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    loci: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=LOCUS_COLUMNS))
    metadata: Mapping[str, Any] = field(default_factory=dict)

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
        backing = ["P_SOURCE", "P_TARGET_V"]
        backing = backing if table.reindex(columns=backing).notna().any().all() else []
        about[-1:-1] = backing
        lines = [
            f"Loci: {(loci['Q'] < FOUND).sum():,} with Q < {FOUND}, of {len(loci):,} tested",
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
            shown = ["CHROM", "POS", "ID", "P", "Q", "BETA", "SE", *backing, "VERDICT"]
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

    def to_gwas_ssf(self, path: str | os.PathLike[str], genome_assembly: str = "NR") -> None:
        """Write every usable variant's marginal effect in the GWAS Catalog's format, GWAS-SSF.

        The effect allele is ALT, and its frequency is the target's.

        Parameters
        ----------
        path : path
            The file to write or replace, compressed as by `to_tsv`. Its metadata goes beside it,
            under its name with `-meta.yaml` added.
        genome_assembly : str, default "NR"
            Such as "GRCh38". The default is the format's word for not reported.
        """
        write_gwas_ssf(self.table, path, {"genome_assembly": genome_assembly, **self.metadata})

    def __repr__(self) -> str:
        return self.summary()
