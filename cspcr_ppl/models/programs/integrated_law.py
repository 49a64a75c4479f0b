"""The law of a program with continuous latents: each row's integral is refined until it settles."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.models.guards import RowError, float32_note, in_float32
from cspcr_ppl.models.programs.integration import TOLERANCE, Rule
from cspcr_ppl.models.programs.law import ProgramLaw, chunks_of
from cspcr_ppl.models.programs.program import FEWEST_ROWS
from cspcr_ppl.models.programs.sites import IMPOSSIBLE
from cspcr_ppl.stats.laws import Pending


@dataclass(frozen=True)
class IntegratedLaw(ProgramLaw):
    """With a `rule`, every row takes that one unchecked, as a fit or a derivative may."""

    rule: Rule | None = None

    def _rows_for(self, name: Hashable, batch: int) -> int:
        if name in self.program.stages[1:]:  # Few rows get this far, and each shape is compiled.
            return FEWEST_ROWS
        if name == self.program.stages[0]:
            return self.chunk_size(batch, *self.program.stages[0])
        return self.chunk_size(batch, name if isinstance(name, Rule) else None)

    def _start_density(self, xs: np.ndarray, values: np.ndarray) -> Pending:
        running = self._launch(self.rule or self.program.stages[0], xs, chunks_of(values))
        if self.rule:
            return lambda: self._finish(running, xs, values)
        return lambda: self._settled(self._finish(running, xs, values), xs, values)

    def _table(self, stage: tuple[Rule, ...], values: np.ndarray) -> np.ndarray:
        """What `Computations.integrals` gives for values (n, columns)."""
        xs = self.x[None]
        return self._finish(self._launch(stage, xs, chunks_of(values[None])), xs, values[None])[0]

    def _settled(self, table: np.ndarray, xs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A row's density depends on that row alone, so only the unsettled ones go on."""
        stages, allowed = self.program.stages, self.program.layout.support.allows(values)
        density = table[..., -2].copy()
        items, rows = np.nonzero(_is_unsettled(table, stages[0], len(stages) > 1) & allowed)
        for stage in stages[1:]:
            if not len(rows):
                break
            law = replace(self, z=self.z[rows], x=xs[items, rows])
            table = law._table(stage, values[items, rows])  # noqa: SLF001  (it is a copy of self)
            density[items, rows] = table[:, -2]
            left = _is_unsettled(table, stage, stage != stages[-1])
            items, rows = items[left], rows[left]
        if len(rows):
            raise RowError(
                self.program.subject,
                f": the integral over {list(self.program.layout.integrated)} does not settle to "
                f"{TOLERANCE:g}. That happens if the density jumps as a latent variable moves, or "
                "has several narrow peaks. Make it smooth, as with normal noise for uniform noise "
                f"or a sigmoid for a step, or use the marginal distribution.{float32_note()}",
                int(rows[0]),
            )
        return density

    def cheapest_rule(self, values: np.ndarray, tolerance: float) -> Rule:
        """The first whose mean error on values (n, columns) is within `tolerance`."""
        exact = replace(self, rule=None).log_prob(values)
        possible = exact > -np.inf
        for stage in self.program.stages:
            errors = np.abs(self._table(stage, values)[:, :-1] - exact[:, None])[possible]
            for rule, total in zip(stage, errors.sum(axis=0), strict=True):
                if total <= tolerance * len(errors):
                    return rule
        return self.program.rules[-1]


def _is_unsettled(table: np.ndarray, stage: tuple[Rule, ...], can_refine: bool) -> np.ndarray:
    """A density of zero is doubted too while it can be, since every node may have missed a peak."""
    *_, coarse, fine, other_modes = np.moveaxis(table, -1, 0)
    rounding = (1e-5 if in_float32() else 1e-9) * np.abs(fine)
    unsettled: np.ndarray = np.abs(fine - coarse) > TOLERANCE + rounding
    if len(stage) > 2:  # Two rules may agree by chance across a kink, but three hardly do.
        unsettled |= np.abs(fine - table[..., -4]) > 100 * TOLERANCE + rounding
    if not stage[0].wide:
        unsettled |= other_modes > 0
    return unsettled | (can_refine & (fine < IMPOSSIBLE / 2))
