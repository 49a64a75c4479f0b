"""One block of a scan: a run of representatives, tested given their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special

from cspcr_ppl.genetics.cohort import MIN_SPARE_PEOPLE, Cohort
from cspcr_ppl.genetics.effects import MAX_STRONG, STRONG_T, Fits, estimate, strong_snps
from cspcr_ppl.genetics.files.dosages import Dosages, held
from cspcr_ppl.genetics.genotypes import MISSING, nearest_calls
from cspcr_ppl.genetics.haplotypes import CLUSTERS, EM_STEPS, conditionals, fit_chain
from cspcr_ppl.genetics.leaders import squared_correlations
from cspcr_ppl.genetics.regression import LeastSquares, mean_filled
from cspcr_ppl.runtime.seeds import stream

_CHUNK = 256
_MEMBERS_SHARE = 0.01  # The variants that a leader represents get this share of its error rate.


@dataclass(frozen=True)
class Window:
    """The variants that one piece of a scan needs.

    Attributes
    ----------
    number
        The window's position in the scan.
    calls
        Of shape (variants, people), with the source's people first.
    leaders
        The rows of `calls` that are representatives.
    tested
        The positions in `leaders` of those to test. The others are only conditioned on.
    leader_of
        For each row, its representative's position in `tested`, or −1.
    members
        For each of `tested`, how many other variants it represents.
    """

    number: int
    calls: np.ndarray | Dosages
    leaders: np.ndarray
    tested: np.ndarray
    leader_of: np.ndarray
    members: np.ndarray


@dataclass(frozen=True)
class WindowTest:
    """What all the windows of a scan share. Calling it tests one."""

    cohort: Cohort
    x_model: str
    r2: float
    seed: int

    def __call__(self, window: Window) -> dict[str, np.ndarray]:
        """The estimates, the `row` that each is for, and the untested rows `added` to Z."""
        window = replace(window, calls=held(window.calls))
        estimates, added = self._test(window)
        estimates["z"] = _bonferroni(
            estimates["z"], np.where(window.members, 1 / (1 - _MEMBERS_SHARE), 1)
        )
        rows = window.leaders[window.tested]
        # A representative may tag a strong member poorly. The member then takes its place, if
        # it is still the stronger after paying for having been chosen.
        for row in added[window.leader_of[added] >= 0]:
            place, leaders = window.leader_of[row], window.leaders.copy()
            leaders[window.tested[place]] = row
            member, _ = self._test(replace(window, leaders=leaders, tested=window.tested[[place]]))
            member["z"] = _bonferroni(member["z"], window.members[place] / _MEMBERS_SHARE)
            if abs(member["z"][0]) > np.nan_to_num(abs(estimates["z"][place])):
                rows[place] = row
                for name, values in member.items():
                    estimates[name][place] = values[0]
        return estimates | {"row": rows, "added": added}

    def _test(self, window: Window) -> tuple[dict[str, np.ndarray], np.ndarray]:
        cohort, tested = self.cohort, window.tested
        leaders = window.calls[window.leaders]
        fits = Fits.build(cohort, leaders)
        contrasts = self._contrasts(window, leaders[:, : len(cohort.y)].T)
        estimates = estimate(fits, tested, tested[:0], contrasts)

        # Real LD follows no model of X | Z exactly, so a strong effect that the outcome model
        # lacks would leak into its neighbours. They are tested again with that effect added.
        strong = strong_snps(fits).tolist()
        terms, owners, rows = self._missed_terms(window, leaders, fits, strong)
        if not len(terms) and not (cohort.binary and strong):
            return estimates, rows
        # A SNP's own terms are functions of X, or stand in for it, so they are not part of Z.
        special = np.isin(tested, [*strong, *(snp for own in owners for snp in own)])
        # Each SNP that is strong or has terms is tested alone, and all the others together.
        for places in (np.flatnonzero(~special), *np.flatnonzero(special)[:, None]):
            these = set(tested[places])
            given = [k for k, own in enumerate(owners) if not own & these]
            added_columns = range(len(leaders), len(leaders) + len(given))
            risk_snps = [*(k for k in strong if k not in these), *added_columns]
            if len(places) and (given or (cohort.binary and risk_snps)):
                wider = Fits.build(cohort, np.r_[leaders, terms[given]]) if given else fits
                own = None if contrasts is None else contrasts[places]
                again = estimate(wider, tested[places], np.array(risk_snps), own)
                # The terms were chosen by looking at Y, so they may only weaken the evidence.
                weaker = np.abs(again["z"]) < np.abs(estimates["z"][places])
                weaker |= np.isnan(again["z"])
                for name, values in again.items():
                    estimates[name][places[weaker]] = values[weaker]
        return estimates, rows

    def _contrasts(self, window: Window, calls: np.ndarray) -> np.ndarray | None:
        """Each tested SNP less its mean under the HMM, or None where the regression gives it."""
        if self.x_model != "hmm":
            return None
        whole, tested = nearest_calls(calls), window.tested
        chain = fit_chain(whole, CLUSTERS, EM_STEPS, stream(self.seed, window.number))
        means = conditionals(chain, whole)[:, tested] @ np.arange(3)
        return np.where(calls[:, tested] < 0, 0, calls[:, tested] - means).T

    def _missed_terms(
        self, window: Window, leaders: np.ndarray, fits: Fits, strong: list[int]
    ) -> tuple[np.ndarray, list[set[int]], np.ndarray]:
        """Terms with a strong effect beyond the design's: dominance, products, untested variants.

        Returns their values, the representatives that each belongs to, and the rows of the
        untested variants among them.
        """
        cohort, count = self.cohort, len(self.cohort.y)
        pairs = list(combinations(strong, 2))
        others = np.setdiff1d(np.arange(len(window.calls)), window.leaders)
        products = [
            np.where((leaders[a] < 0) | (leaders[b] < 0), MISSING, leaders[a] * leaders[b])
            for a, b in pairs
        ]
        heterozygous = 1 - np.abs(leaders - 1)  # A missing call stays −1.
        derived = np.vstack([heterozygous, *products])
        owners = [{k} for k in range(len(leaders))] + [set(pair) for pair in pairs]

        def candidates(rows: np.ndarray) -> np.ndarray:
            """The derived terms come first, and then the untested variants."""
            stored = rows >= len(derived)
            read = window.calls[others[rows[stored] - len(derived)]]
            values = np.empty((len(rows), read.shape[1]), np.result_type(derived, read))
            values[stored], values[~stored] = read, derived[rows[~stored]]
            return values

        total = len(derived) + len(others)
        limit = min(MAX_STRONG, min(cohort.spare_people().values()) // MIN_SPARE_PEOPLE * 2)
        chosen = _select(
            fits.outcome, fits.residuals, lambda rows: candidates(rows)[:, :count], total, limit
        )
        if fits.target is not None:
            chosen += _select(
                fits.target,
                fits.index_residuals,
                lambda rows: candidates(rows)[:, count:],
                total,
                limit,
            )
        chosen = sorted(set(chosen))
        variants = others[[k - len(owners) for k in chosen if k >= len(owners)]]
        own = [owners[k] for k in chosen if k < len(owners)]
        if len(variants):
            ld = squared_correlations(window.calls[variants][:, :count], leaders[:, :count])
            own += [set(np.flatnonzero(row >= self.r2)) for row in ld]
        return candidates(np.array(chosen, int)), own, variants


def _bonferroni(z: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The deviates whose two-sided p-values are `factor` times as large."""
    log_tail = np.minimum(special.log_ndtr(-np.abs(z)) + np.log(factor), -np.log(2))
    return np.copysign(special.ndtri_exp(log_tail), z)


def _select(
    design: LeastSquares,
    left: np.ndarray,
    candidates: Callable[[np.ndarray], np.ndarray],
    total: int,
    limit: int,
) -> list[int]:
    """Forward selection among the `total` rows of calls that `candidates` reads.

    `left` is what `design` leaves of the response.
    """

    def strengths(columns: np.ndarray) -> np.ndarray:
        spread = np.maximum(np.einsum("ij,ij->j", columns, columns), 1e-6)
        return np.abs(left @ columns) / np.sqrt(spread * (left @ left) / design.df + 1e-300)

    chunks = np.split(np.arange(total), range(_CHUNK, total, _CHUNK))
    first = np.concatenate([design.screen(candidates(chunk), left) for chunk in chunks])
    if first.max() <= STRONG_T:
        return []
    shortlist = np.argsort(-first, kind="stable")[:_CHUNK]
    columns = design.residuals(mean_filled(candidates(shortlist).T))
    chosen: list[int] = []
    while len(chosen) < limit and (t := strengths(columns)).max() > STRONG_T:
        chosen.append(int(shortlist[t.argmax()]))
        best = columns[:, t.argmax()] / np.linalg.norm(columns[:, t.argmax()])
        left, columns = left - best * (best @ left), columns - np.outer(best, best @ columns)
    return chosen
