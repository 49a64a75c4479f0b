"""From the estimates to a scan's tables, with their verdicts, notes and warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from cspcr_ppl.genetics import verdicts
from cspcr_ppl.genetics.chromosomes import genome_order
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.result import FOUND, LOCUS_COLUMNS
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import listing

CORRECTIONS = ("bh", "by", "bonferroni")
_COLUMNS = [
    *("CHROM", "POS", "ID", "REF", "ALT", "P", "Q", "LOG10P", "DIRECTION", "BETA", "SE"),
    *("AF_SOURCE", "AF_TARGET", "ESS", "CLUSTER", "MEMBERS", "VERDICT", "REASON"),
    *("P_SOURCE", "P_TARGET_V"),
]
_MEDIAN_CHI2 = float(special.chdtri(1, 0.5))
_HIGH_INFLATION = 1.1
_NATURAL_DOUBTS = 0.02  # Up to this share of variants may look mislabelled in sound files.
_HIDDEN = (
    "There are loci with Q < 0.05, but no such SNP, since each SNP's neighbours stand in for it. "
    "Read the loci (result.loci or --loci), not the table of variants alone."
)
_DETERMINED = "determined by its neighbours or the other columns"


@dataclass(frozen=True)
class Estimates:
    """Of the tested SNPs and the marginal effects by the variant's row, and of each block.

    `added` are the untested rows that some SNPs were tested given.
    """

    snps: pd.DataFrame
    marginals: pd.DataFrame
    blocks: pd.DataFrame
    added: list[int]


class Tables:
    """The `table` of variants and the `loci`, with the `inflation`, `notes` and `warnings`."""

    def __init__(
        self,
        variants: pd.DataFrame,
        estimates: Estimates,
        cohort: Cohort,
        correction: str,
        notes: list[str],
    ) -> None:
        self._variants, self._cohort, self._correction = variants, cohort, correction
        self._names = _unique_names(variants)
        z = estimates.snps["z"].dropna()
        if z.empty:
            raise nothing_tested(variants["REASON"].replace("", _DETERMINED), notes)
        table = self._snps(estimates.snps).join(self._marginals(estimates.marginals))
        self.loci = self._loci(estimates.blocks)
        self.inflation = float(np.median(z**2) / _MEDIAN_CHI2)
        self.notes, self.warnings = list(notes), _doubts(table, self.loci, self.inflation)
        if added := [row for row in estimates.added if row not in z.index]:
            self.notes.append(
                "These untested variants have strong effects beyond their neighbours', which were "
                f"tested given them too: {listing(self._names[added].tolist())}."
            )
        self._note_mislabels(table["Q"])
        self.table = table.iloc[genome_order(table)].reset_index(drop=True)

    def _results(self, estimates: pd.DataFrame, log_p: pd.Series) -> pd.DataFrame:
        """The columns that SNPs and loci share."""
        p, q = _corrected(log_p.to_numpy(), self._correction)
        results = pd.DataFrame({"P": p, "Q": q, "LOG10P": log_p.abs() / np.log(10)})
        for name, column in (("BETA", "effect"), ("SE", "error")):
            results[name] = estimates[column].where(log_p.notna()) * self._cohort.y_scale
        for name, column in (("P_SOURCE", "own_z"), ("P_TARGET_V", "on_v_z")):
            results[name] = _pvalues(_log_p(estimates[column].where(log_p.notna())))
        if self._cohort.assume == "nothing":  # The source's genotypes were not read.
            results["P_SOURCE"] = np.nan
        return results

    def _snps(self, estimates: pd.DataFrame) -> pd.DataFrame:
        variants, names = self._variants, self._names
        # A member may have been tested in its representative's place.
        successors = dict(zip(variants["LEADER"][estimates.index], estimates.index, strict=True))
        leaders = variants["LEADER"].map(successors | {-1: -1}).to_numpy(int)
        member, estimates = (
            (leaders >= 0) & (leaders != variants.index),
            estimates.reindex(names.index),
        )
        table = variants.join(self._results(estimates, _log_p(estimates["z"])))
        table = table.assign(
            DIRECTION=np.select([table["BETA"] > 0, table["BETA"] < 0], ["+", "-"], ""),
            ESS=estimates["ess"],
            CLUSTER=np.where(leaders >= 0, names.to_numpy()[leaders], ""),
            MEMBERS=names[member].groupby(leaders[member]).agg(",".join),
        ).fillna({"MEMBERS": ""})
        table["VERDICT"], table["REASON"] = verdicts.first_of(
            (member, "clustered", "represented by " + table["CLUSTER"]),
            (leaders < 0, "skipped", variants["REASON"]),
            (table["P"].isna(), "skipped", _DETERMINED),
            *verdicts.concerns(estimates, table["Q"], variants["DOUBT"], self._cohort),
        )
        return table[_COLUMNS].astype({"MEMBERS": str, "REASON": str})

    def _marginals(self, estimates: pd.DataFrame) -> pd.DataFrame:
        variants, cohort = self._variants, self._cohort
        estimates = estimates.reindex(variants.index).assign(far=float(cohort.is_far))
        p, q = _corrected(_log_p(estimates["z"]).to_numpy(), "bh")
        tested = estimates["z"].notna()
        noise = cohort.prevalence * (1 - cohort.prevalence) if cohort.binary else 1.0
        spread = estimates["squares"] / len(cohort.target.rows)
        table = pd.DataFrame(
            {
                "MARGINAL_BETA": estimates["effect"] * cohort.y_scale,
                "MARGINAL_SE": estimates["error"] * cohort.y_scale,
                "MARGINAL_P": p,
                "N": variants["N"].where(tested).astype("Int64"),
                "N_EFF": (noise / (estimates["error"] ** 2 * spread)).round().astype("Int64"),
            }
        )
        if cohort.binary:
            table["N_CASES"] = variants["N_CASES"].where(tested).astype("Int64")
            table["MARGINAL_OR"] = np.exp(estimates["effect"] / noise)
        table["MARGINAL_VERDICT"], table["MARGINAL_REASON"] = verdicts.first_of(
            (variants["LEADER"] < 0, "skipped", variants["REASON"]),
            (~tested, "skipped", "determined by Z"),
            *verdicts.concerns(estimates, q, variants["DOUBT"], cohort),
        )
        return table.astype({"MARGINAL_REASON": str})

    def _loci(self, blocks: pd.DataFrame) -> pd.DataFrame:
        variants, rows = self._variants, blocks["lead"].astype(int)
        ends = {"START": "low", "END": "high", "BLOCK_START": "first", "BLOCK_END": "last"}
        table = (
            variants.loc[rows]
            .set_axis(blocks.index)
            .assign(
                **{name: variants["POS"][blocks[end]].to_numpy() for name, end in ends.items()},
                LEAD=self._names[rows].to_numpy(),
                VARIANTS=blocks["count"],
            )
        )
        table = table.join(self._results(blocks, blocks["log_p"]))
        table["VERDICT"], table["REASON"] = verdicts.first_of(
            (blocks["log_p"].isna(), "skipped", _DETERMINED),
            *verdicts.concerns(blocks, table["Q"], table["DOUBT"], self._cohort),
        )
        table = table.iloc[genome_order(table)].reset_index(drop=True)
        return table[LOCUS_COLUMNS].astype({"REASON": str})

    def _note_mislabels(self, q: pd.Series) -> None:
        doubted = self._variants["DOUBT"].fillna("") != ""
        if not doubted.any():
            return
        # Between ancestries a few such variants are natural, and matter only among the hits.
        is_natural = doubted.sum() <= _NATURAL_DOUBTS * (self._variants["LEADER"] >= 0).sum()
        is_minor = is_natural and not (q[doubted] < verdicts.HIT).any()
        (self.notes if is_minor else self.warnings).append(
            f"By their frequencies or linkage, {doubted.sum():,} variants may have REF and ALT "
            "mislabelled in one of the files, which would spoil their P and BETA: "
            f"{listing(self._names[doubted].tolist(), 5)}. Check both files against the reference "
            "genome."
        )


def _log_p(z: pd.Series) -> pd.Series:
    return pd.Series(np.log(2) + special.log_ndtr(-z.abs().to_numpy(float)), z.index)


def _pvalues(log_p: pd.Series | np.ndarray) -> np.ndarray:
    """A p-value of 0 would be a false statement; LOG10P goes on where P stops."""
    return np.exp(np.asarray(log_p)).clip(np.finfo(float).tiny, 1)


def _corrected(log_p: np.ndarray, correction: str) -> tuple[np.ndarray, np.ndarray]:
    """P and Q, which are NaN where there was no test."""
    p, tested = _pvalues(log_p), ~np.isnan(log_p)
    if correction == "bonferroni":
        return p, np.minimum(1, p * tested.sum())
    q = np.full(len(p), np.nan)
    if tested.any():
        q[tested] = stats.false_discovery_control(p[tested], method=correction)
    return p, q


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


def _doubts(table: pd.DataFrame, loci: pd.DataFrame, inflation: float) -> list[str]:
    """The reasons to doubt the scan as a whole."""
    tested, messages = table[table["P"].notna()], []
    # The median of a few dozen SNPs is often high by chance.
    below_half = stats.binomtest(int((tested["P"] < 0.5).sum()), len(tested), alternative="greater")
    if inflation > _HIGH_INFLATION and below_half.pvalue < 0.001:
        messages.append(
            f"The genomic inflation factor is {inflation:.2f}. Unless many SNPs have real effects, "
            "the p-values are too small: add ancestry components to Z, and remove relatives."
        )
    for name, results in (("SNPs", tested), ("loci", loci)):
        hits = results[results["Q"] < verdicts.HIT]
        among = f"of the {name} with Q below {verdicts.HIT}"
        if count := int((hits["VERDICT"] == "unreliable").sum()):
            messages.append(f"The p-value is unreliable for {count:,} {among}.")
        for reason, meaning in verdicts.MEANINGS.items():
            if count := int((hits["REASON"] == reason).sum()):
                messages.append(f"{count:,} {among} {meaning}")
    if (loci["Q"] < FOUND).any() and not (tested["Q"] < FOUND).any():
        messages.append(_HIDDEN)
    return messages
