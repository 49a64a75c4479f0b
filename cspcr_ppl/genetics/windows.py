"""A window of a scan: a run of representatives, each tested given its neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy import special

from cspcr_ppl.genetics.calibration import net
from cspcr_ppl.genetics.cohort import MIN_SPARE_PEOPLE, Cohort
from cspcr_ppl.genetics.effects import MAX_STRONG, STRONG_T, Fits, estimate, strong_snps
from cspcr_ppl.genetics.genotypes import MISSING, nearest_calls
from cspcr_ppl.genetics.haplotypes import CLUSTERS, EM_STEPS, conditionals, fit_chain
from cspcr_ppl.genetics.leaders import squared_correlations
from cspcr_ppl.genetics.products import Products
from cspcr_ppl.genetics.regression import LeastSquares, mean_filled
from cspcr_ppl.genetics.signals import carriers
from cspcr_ppl.runtime.seeds import stream

_CHUNK, _MOST_CELLS = 256, 2**23  # At most this many candidates, and calls, are held at a time.
_MEMBERS_SHARE = 0.01  # The variants that a leader represents get this share of its error rate.


@dataclass(frozen=True)
class Window:
    """Variants are named by their places in a piece of the scan.

    Attributes
    ----------
    number
        What tells this window from all others.
    rows
        Its variants.
    leaders
        Those that are representatives.
    tested
        The positions in `leaders` of those to test. The others are only conditioned on.
    leader_of
        For each variant of the piece, its representative's position in `tested`, or −1.
    members
        For each of `tested`, how many other variants it represents.
    """

    number: int
    rows: np.ndarray
    leaders: np.ndarray
    tested: np.ndarray
    leader_of: np.ndarray
    members: np.ndarray


@dataclass(frozen=True)
class _Term:
    """An effect that the window's design lacks. It belongs to the SNPs at `owners`.

    `row` is its place if it is an untested variant, and otherwise −1.
    """

    values: np.ndarray
    owners: set[int]
    row: int


@dataclass(frozen=True)
class WindowTest:
    """What all the windows of a scan share. Calling it tests one."""

    cohort: Cohort
    x_model: str
    r2: float
    seed: int

    def __call__(
        self, products: Products, window: Window, signals: list[int]
    ) -> dict[str, np.ndarray]:
        """The estimates, the `row` that each is for, and the untested rows `added` to Z."""
        signals = np.intersect1d(signals, window.rows).astype(int).tolist()
        estimates, added = self._test(products, window, signals)
        estimates["z"] = _bonferroni(
            estimates["z"], np.where(window.members, 1 / (1 - _MEMBERS_SHARE), 1)
        )
        rows = window.leaders[window.tested]
        # A representative may tag a strong member poorly. The member then takes its place, if
        # it is still the stronger after paying for having been chosen.
        for row in added[window.leader_of[added] >= 0]:
            place, leaders = window.leader_of[row], window.leaders.copy()
            leaders[window.tested[place]] = row
            swapped = replace(window, leaders=leaders, tested=window.tested[[place]])
            member, _ = self._test(products, swapped, signals)
            member["z"] = _bonferroni(member["z"], window.members[place] / _MEMBERS_SHARE)
            if abs(member["z"][0]) > np.nan_to_num(abs(estimates["z"][place])):
                rows[place] = row
                for name, values in member.items():
                    estimates[name][place] = values[0]
        return estimates | {"row": rows, "added": added}

    def _test(
        self, products: Products, window: Window, signals: list[int]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The plain estimates, or the full ones for the SNPs that could matter."""
        plain = products.effects_among(window.leaders, window.tested)
        estimates, count = plain.columns(), len(window.tested)
        # A plain estimate has no weights, so it counts every person.
        estimates["ess"] = np.where(plain.usable, float(len(self.cohort.y)), np.nan)
        estimates |= {"far": np.zeros(count), "people": np.full(count, np.nan)}
        pvalues = 2 * special.ndtr(-np.abs(estimates["z"]))
        # A signal among the representatives that are held fixed is in the design already.
        is_near = np.setdiff1d(signals, np.delete(window.leaders, window.tested)).size > 0
        levels = np.inf if self.x_model == "hmm" else net(self.cohort, plain.squares, is_near)
        chosen = np.flatnonzero(pvalues < levels)
        if not len(chosen):
            return estimates, np.setdiff1d(signals, window.leaders).astype(int)
        full, added = self._test_fully(products, window, window.tested[chosen], signals)
        for name, values in full.items():
            estimates[name][chosen] = values
        return estimates, added

    def _test_fully(
        self, products: Products, window: Window, tested: np.ndarray, signals: list[int]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        cohort, leaders = self.cohort, products.calls[window.leaders]
        # The full test predicts missing calls, so their products differ from those at hand.
        complete = [not missing[window.leaders].any() for missing in products.missing]
        grams = [products.gram(k, window.leaders) if complete[k] else None for k in range(2)]
        fits = Fits.build(cohort, leaders, grams)
        contrasts = self._contrasts(window.number, leaders[:, : len(cohort.y)].T, tested)
        estimates = estimate(fits, tested, tested[:0], contrasts)

        # Real LD follows no model of X | Z exactly, so a strong effect that the outcome model
        # lacks would leak into its neighbours. They are tested again with that effect added.
        strong = strong_snps(fits).tolist()
        terms = self._missed_terms(products, window, leaders, fits, strong, signals)
        rows = np.array([term.row for term in terms if term.row >= 0], int)
        if not terms and not (cohort.binary and strong):
            return estimates, rows
        # A SNP's own terms are functions of X, or stand in for it, so they are not part of Z.
        special = np.isin(tested, [*strong, *(snp for term in terms for snp in term.owners)])
        # Each SNP that is strong or has terms is tested alone, and all the others together.
        for places in (np.flatnonzero(~special), *np.flatnonzero(special)[:, None]):
            these = set(tested[places])
            given = [term.values for term in terms if not term.owners & these]
            # A variant that the SNP stands for reaches it through the target's linkage.
            stood_for = [term.row for term in terms if term.owners & these and term.row >= 0]
            carried = [
                row
                for row in carriers(products, stood_for)
                if any(
                    products.beyond(k, np.array([row]), window.leaders).varies[0] for k in (0, 1)
                )
            ]
            added_columns = range(len(leaders), len(leaders) + len(given))
            risk_snps = [*(k for k in strong if k not in these), *added_columns]
            if len(places) and (given or carried or (cohort.binary and risk_snps)):
                carrying = cohort.carrying(products.calls[np.array(carried, int)])
                # The wider fits are not kept, since each takes as much memory as the first.
                again = estimate(
                    Fits.build(carrying, np.vstack([leaders, *given]))
                    if given or carried
                    else fits,
                    tested[places],
                    np.array(risk_snps, int),
                    None if contrasts is None else contrasts[places],
                )
                # The terms were chosen by looking at Y, so they may only weaken the evidence.
                weaker = np.abs(again["z"]) < np.abs(estimates["z"][places])
                weaker |= np.isnan(again["z"])
                for name, values in again.items():
                    estimates[name][places[weaker]] = values[weaker]
        return estimates, rows

    def _contrasts(self, number: int, calls: np.ndarray, tested: np.ndarray) -> np.ndarray | None:
        """Each tested SNP less its mean under the HMM, or None where the regression gives it."""
        if self.x_model != "hmm":
            return None
        whole = nearest_calls(calls)
        chain = fit_chain(whole, CLUSTERS, EM_STEPS, stream(self.seed, number))
        means = conditionals(chain, whole)[:, tested] @ np.arange(3)
        return np.where(calls[:, tested] < 0, 0, calls[:, tested] - means).T

    def _missed_terms(
        self,
        products: Products,
        window: Window,
        leaders: np.ndarray,
        fits: Fits,
        strong: list[int],
        signals: list[int],
    ) -> list[_Term]:
        """The signals, and the dominance, products and untested variants with strong effects."""
        cohort, count = self.cohort, len(self.cohort.y)
        pairs = list(combinations(strong, 2))
        others = np.setdiff1d(window.rows, window.leaders)
        owners = [{k} for k in range(len(leaders))] + [set(pair) for pair in pairs]
        n_derived, total = len(owners), len(owners) + len(others)

        def candidates(places: np.ndarray, people: slice = slice(None)) -> np.ndarray:
            """For places in order: the dominance terms, the products, and the untested variants."""
            first, second, third = np.split(places, places.searchsorted([len(leaders), n_derived]))
            own = leaders[:, people]
            crossed = [
                np.where((own[a] < 0) | (own[b] < 0), MISSING, own[a] * own[b])
                for a, b in (pairs[k - len(leaders)] for k in second)
            ]
            read = products.calls[others[third - n_derived]][:, people]
            return np.vstack(
                [1 - np.abs(own[first] - 1), *crossed, read]
            )  # A missing call stays −1.

        limit = min(MAX_STRONG, cohort.room // MIN_SPARE_PEOPLE * 2)
        chosen = (n_derived + np.flatnonzero(np.isin(others, signals))[:limit]).tolist()
        if cohort.assume != "surrogacy":
            chosen += _select(
                fits.outcome, fits.residuals, partial(candidates, people=slice(count)), total, limit
            )
        if fits.target is not None:
            left = fits.index_residuals
            chosen += _select(
                fits.target, left, partial(candidates, people=slice(count, None)), total, limit
            )
        terms, linked = [], cohort.sides[cohort.linkage_side].people
        for place in sorted(set(chosen)):
            values = candidates(np.array([place]))
            if place < n_derived:
                terms.append(_Term(values[0], owners[place], -1))
            else:
                ld = squared_correlations(values[:, linked], leaders[:, linked])[0]
                row = int(others[place - n_derived])
                terms.append(_Term(values[0], set(np.flatnonzero(ld >= self.r2)), row))
        return terms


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

    size = int(np.clip(_MOST_CELLS // len(left), 16, _CHUNK))
    chunks = np.split(np.arange(total), range(size, total, size))
    first = design.screen(map(candidates, chunks), left)
    if first.max() <= STRONG_T:
        return []
    shortlist = np.sort(np.argsort(-first, kind="stable")[:size])
    columns = design.residuals(mean_filled(candidates(shortlist).T))
    chosen: list[int] = []
    while len(chosen) < limit and (t := strengths(columns)).max() > STRONG_T:
        chosen.append(int(shortlist[t.argmax()]))
        best = columns[:, t.argmax()] / np.linalg.norm(columns[:, t.argmax()])
        left, columns = left - best * (best @ left), columns - np.outer(best, best @ columns)
    return chosen
