"""Steps 2 and 3: choose both regressions' terms, the contrasts, and the size of Y."""

import numpy as np

from cspcr_ppl.citest.by_rows.designs import Design
from cspcr_ppl.citest.by_rows.given import Given
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.weighting import Weighting
from cspcr_ppl.learners.selection import search_room, select_logistic, select_terms
from cspcr_ppl.learners.terms import Term, evaluate
from cspcr_ppl.runtime.arrays import combine, side_by_side
from cspcr_ppl.stats.contrasts import choose_modifiers, stack_contrasts
from cspcr_ppl.stats.projection import Projection, clipping_limit
from cspcr_ppl.stats.sums import Centring, OutcomeFit, first_guess, suits_logistic

_ROWS_A_SPARE_TERM = 60  # so terms that no search asked for cost under 2% of the rows at most
_ROWS_A_SPLINE_TERM = 15
_SPLINE_TERMS = 8
_ENOUGH_ROWS = 20_000  # for a search to find every term that could matter
_HEAVY = 0.85  # clipping must leave less than this of Y's variance to be worth it
_DEAREST_BALANCE = 1.0  # the most that one term's balance may add to the variance of α


class Specification:
    """The two designs. `y` is the outcome that the test uses, which with `clip` may be clipped.

    Attributes
    ----------
    found : list of terms
        Those that a search chose.
    unbalanced : list of terms
        Those on which the tables differ so much that the source cannot stand for the target.
    exhausted : bool
        Whether a search ran out of room.
    """

    def __init__(
        self, pooled: Pooled, weightings: list[Weighting], given: Given, search: bool, clip: bool
    ) -> None:
        self.pooled, self.weightings, self.given = pooled, weightings, given
        self.search, self.clip, self.y = search, clip, pooled.y
        self.found: list[Term] = []
        self.unbalanced: list[Term] = []
        self.exhausted = False
        self._centrings: dict[int, Centring] = {}
        self._fit: OutcomeFit | None = None
        self._contrasts: tuple[Centring, np.ndarray] | None = None
        self.on_z = Design(pooled, pooled.target_rows, pooled.z[:0])
        self.outcome = Design(pooled, pooled.source_rows, np.r_[pooled.x, pooled.v])
        self.x = self._fenced_trends()
        self.curved = self.x.shape[1] == 1 and len(np.unique(self.x[pooled.target][:5000])) > 2
        z = pooled.dictionary.columns[pooled.source, pooled.z]
        self.modifiers = pooled.z[choose_modifiers(z, pooled.y, self.x.shape[1])]
        for design in (self.on_z, self.outcome):
            design.add_columns(given.of_z, True)
            design.add_terms(self._spare_terms(design))
        self.outcome.add_columns(given.others, False)
        self._choose()

    def _choose(self) -> None:
        mass = self.weightings[0].mass
        self._select_on_z(self.x, mass)
        self._lend_to_outcome(mass)
        self._settle_outcome()
        self._settle_centring()
        self._select_for_balance(self.weightings)
        self.on_z.borrow(self.outcome, lambda: self.fit(self.y).slopes)

    def _settle_outcome(self) -> None:
        """Y's terms, and whether to clip it."""
        self._select_outcome(self.pooled.y)
        self.y = self._clipped_outcome() if self.clip else self.pooled.y
        if self.y is not self.pooled.y:
            self._select_outcome(self.y)

    def _settle_centring(self) -> None:
        """The terms of Z that μ or X follows, in both regressions."""
        fit = self.fit(self.y)
        self.on_z.borrow(self.outcome, lambda: fit.slopes)
        self._select_for_centring(fit, self.weightings)
        self._add_splines()
        self._lend_to_outcome(self.weightings[0].mass)

    def _lend_to_outcome(self, mass: np.ndarray) -> None:
        x = self.x[self.pooled.target]
        self.outcome.borrow(self.on_z, lambda: self.centring(mass).projection.slopes(x))

    def centring(self, mass: np.ndarray) -> Centring:
        """It is made again only when the design has grown."""
        last = self._centrings.get(id(mass))
        if last is None or last.design is not self.on_z.matrix:
            last = Centring(self.on_z.matrix, mass, self.pooled.target_sample)
        self._centrings[id(mass)] = last
        return last

    def fit(self, y: np.ndarray) -> OutcomeFit:
        last = self._fit
        if last is None or last.y is not y or last.design is not self.outcome.matrix:
            last = self._fit = self.pooled.outcome_fit(self.outcome.matrix, y, last)
        return last

    def contrasts(self, centring: Centring) -> np.ndarray:
        """The trends, the curve and the interactions, each centred given Z."""
        if self._contrasts is None or self._contrasts[0] is not centring:
            self._contrasts = centring, self._make_contrasts(centring)
        return self._contrasts[1]

    def _make_contrasts(self, centring: Centring) -> np.ndarray:
        pooled, trend = self.pooled, centring(self.x)
        if self.curved:  # so that a few far values of X cannot carry the test
            limit = clipping_limit(trend[pooled.target, 0])
            trend = centring(trend.clip(-limit, limit))
        scores = [(pooled.dictionary.score(k),) for k in self.modifiers]
        modifiers = evaluate(scores, pooled.dictionary.columns)
        # Centred so, an effect that is the same for all does not show as an interaction.
        shares = centring.mass * (trend[pooled.target] ** 2).sum(axis=1)
        modifiers -= shares @ modifiers[pooled.target] / (shares.sum() or 1)
        curve = trend[:, :0]
        if self.curved:
            curve = centring(trend**2)
            curve -= trend * (centring.mass @ (curve * trend)[pooled.target]) / (shares.sum() or 1)
        contrasts = centring(stack_contrasts(trend, curve, modifiers))
        # A contrast that does not vary in the target would be nothing but rounding.
        sizes = centring.mass @ contrasts[pooled.target] ** 2
        contrasts[:, sizes <= 1e-14 * sizes.max()] = 0
        return contrasts

    def _fenced_trends(self) -> np.ndarray:
        pooled = self.pooled
        if pooled.trends.shape[1] == 1 and pooled.data.schema.x.numeric:
            return pooled.dictionary.line_values(slice(None), pooled.x)
        return pooled.trends

    def _spare_terms(self, design: Design) -> list[Term]:
        """Terms of Z that cost next to nothing, and guard against many small curves."""
        dictionary, z = self.pooled.dictionary, np.intersect1d(design.lines, self.pooled.z)
        # With its far values apart, a typing error costs only its own row.
        fenced = [k for k in design.lines if dictionary.fenced[k]]
        terms = [term for k in fenced for term in dictionary.beyond_fence(k)]
        terms += [dictionary.tails(k) for k in fenced if k in z]
        terms = terms[: len(design.rows) // _ROWS_A_SPLINE_TERM]
        n = min(len(self.pooled.source_rows), len(self.pooled.target_rows))
        room = n // _ROWS_A_SPARE_TERM if self.search and n < _ENOUGH_ROWS else 0
        if len(z) <= room:
            terms += dictionary.smooth_terms(z)
        if len(z) * (len(z) + 3) // 2 <= room:
            terms += dictionary.products(z, z)
        return self.pooled.affordable(terms)

    def _record(self, design: Design, terms: list[Term]) -> None:
        design.add_terms(terms)
        self.found += terms
        self.exhausted |= len(terms) >= max(search_room(len(design.rows)), 5)

    def _add_splines(self) -> None:
        """A search stops short of a curve's whole shape, and both regressions miss the rest."""
        curves = [term for term in self.found if self.on_z.is_of_z(term)]
        columns = [term[0].column for term in curves if len({c.column for c in term}) == 1]
        dictionary, rows = self.pooled.dictionary, min(len(self.on_z.rows), len(self.outcome.rows))
        bent = [k for k in dict.fromkeys(columns) if dictionary.many_valued[k]]
        for column in bent[: rows // (_ROWS_A_SPLINE_TERM * _SPLINE_TERMS)][:6]:
            self.on_z.add_terms(self.pooled.affordable(dictionary.spline(column, _SPLINE_TERMS)))

    def _columns(self, design: Design) -> np.ndarray:
        """The columns whose curves and products a search may try."""
        if not self.search:
            return self.pooled.z[:0]
        return self.pooled.of_z if design is self.on_z else np.arange(len(self.pooled.names))

    def _select_on_z(
        self, responses: np.ndarray, mass: np.ndarray, noise: np.ndarray | None = None
    ) -> None:
        design, rows = self.on_z, self.pooled.target
        terms = select_terms(
            self.pooled.dictionary,
            design.rows,
            responses[rows],
            design.matrix[rows],
            self._columns(design),
            weights=mass,
            chosen=design.terms,
            free_lines=design.free_lines,
            noise=noise,
        )
        self._record(design, terms)

    def _select_outcome(self, y: np.ndarray) -> None:
        design, pooled = self.outcome, self.pooled
        logistic = suits_logistic(y, design.width)
        terms = (select_logistic if logistic else select_terms)(
            pooled.dictionary,
            design.rows,
            y if logistic else y[:, None],
            design.matrix[pooled.source],
            self._columns(design),
            weights=pooled.source_sample.weights,
            chosen=design.terms,
            free_lines=design.free_lines,
        )
        self._record(design, terms)

    def _clipped_outcome(self) -> np.ndarray:
        """Y, clipped if its tails are heavy. Clipping about a function of Z keeps the null."""
        pooled, y = self.pooled, self.pooled.y
        if ((y == 0) | (y == 1)).all():
            return y
        on_z = self.outcome.matrix[pooled.source][:, self.outcome.of_z]
        centre = on_z @ Projection(on_z).robust_slopes(y)
        limit = clipping_limit(y - centre)
        clipped = np.clip(y - centre, -limit, limit)
        return centre + clipped if clipped.var() < _HEAVY * np.var(y - centre) else y

    def _select_for_centring(self, fit: OutcomeFit, weightings: list[Weighting]) -> None:
        """Terms of Z for μ and for X's spread, and for X under each other tilt."""
        mass, target = weightings[0].mass, self.pooled.target
        responses = [fit.mean[:, None], self.x]
        if self.curved:
            responses.append(self.contrasts(self.centring(mass))[:, 1:2])
        for other in weightings[1:]:
            # Weighed by `mass`, these have the totals that the residuals have under the other tilt.
            rest = self.centring(other.mass)(self.x)
            rest[target] *= (other.mass / mass)[:, None]
            responses.append(rest)
        stacked = side_by_side(*responses)
        # A term of μ matters only if it shows above Y's own noise.
        noise = np.r_[fit.residuals.var() / 2, np.zeros(stacked.shape[1] - 1)]
        self._select_on_z(stacked, mass, noise)

    def _imbalances(self, fit: OutcomeFit, weightings: list[Weighting]) -> np.ndarray:
        """What each row's error in μ adds to T: for the test's contrasts, then the other trends."""
        source, target = self.pooled.source, self.pooled.target
        first, *others = (self.centring(weighting.mass) for weighting in weightings)
        signed = side_by_side(self.contrasts(first), *(centring(self.x) for centring in others))
        ends = signed.shape[1] - self.x.shape[1] * np.arange(len(others), 0, -1)
        for part, weighting in zip(np.split(signed, ends, axis=1), weightings, strict=True):
            alpha = first_guess(part, weighting.weights)
            part[target] *= weighting.mass[:, None]
            np.negative(fit.balanced(alpha, part[target]), out=part[source])
        signed *= fit.gradient[:, None]
        return signed

    def _select_for_balance(self, weightings: list[Weighting]) -> None:
        """Give μ the terms that α leaves unbalanced. Y may follow them too faintly to be seen."""
        if not self.search:
            return
        pooled, fit = self.pooled, self.fit(self.y)
        responses = self._imbalances(fit, weightings)
        terms = select_terms(
            pooled.dictionary,
            np.arange(len(pooled.data)),
            responses,
            fit.design,
            self._columns(self.outcome),
            chosen=self.outcome.terms,
        )
        if not terms:
            return
        values = evaluate(terms, pooled.dictionary.columns)
        values = values - combine(fit.design, fit.projection.slopes(values[pooled.source]))
        support = fit.projection.weights @ values[pooled.source] ** 2
        trend = responses[:, 0]
        budget = _DEAREST_BALANCE * np.sum(trend[pooled.source] ** 2 / fit.projection.weights)
        affordable = (trend @ values) ** 2 < budget * support
        room = search_room(len(pooled.source_rows))
        self.outcome.add_terms([t for t, ok in zip(terms, affordable, strict=True) if ok][:room])
        self.unbalanced = [term for term in terms if term not in self.outcome.terms]
