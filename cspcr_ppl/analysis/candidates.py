"""One row of a screen: a candidate's p-value, its effect and its own checks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.citest.by_rows.backing import backing_on_rows
from cspcr_ppl.citest.by_rows.effects import slopes
from cspcr_ppl.citest.by_rows.robustness import check_testable, term_facts
from cspcr_ppl.citest.by_rows.screening import Screening
from cspcr_ppl.citest.by_rows.statistic import RowsRun
from cspcr_ppl.citest.checks import Facts, judge
from cspcr_ppl.data.data import Data, with_sampling
from cspcr_ppl.diagnostics.verdict import LEVELS, Check
from cspcr_ppl.runtime.errors import InputError

_NUMBERS = ("pvalue", "estimate", "low", "high", "se", "covered", "sd")
_TEXTS = ("contrast", "evidence", "advice")
_PROMISING = 0.15  # Two checks cost more than the test, so larger p-values go without them.


@dataclass(frozen=True, eq=False)
class Candidates:
    """All that a worker needs. `level` is the verdict of the checks that the candidates share."""

    screening: Screening
    source: Data
    target: Data
    uncovered: float
    level: str

    def __call__(self, names: list[str]) -> dict[str, list[Any]]:
        rows = [self._row(name) for name in names]
        return {column: [row[column] for row in rows] for column in rows[0]}

    def _row(self, name: str) -> dict[str, Any]:
        row = {"name": name} | dict.fromkeys(_NUMBERS, math.nan) | dict.fromkeys(_TEXTS, "")
        try:
            run = self.screening.run(name, self._gaps(name))
            check_testable(run.spec)
            pvalue = run.moments.pvalue()
        except InputError as error:
            return row | {"verdict": "refused", "advice": str(error)}
        findings = [check for check in self._checks(name, run, pvalue) if check.level != "ok"]
        return row | {
            "pvalue": pvalue,
            "evidence": min(run.moments.components(), key=lambda part: part.pvalue).kind,
            "advice": " ".join(check.advice for check in findings),
            "verdict": max([self.level, *(check.level for check in findings)], key=LEVELS.index),
            **self._effect(name, run),
        }

    def _effect(self, name: str, run: RowsRun) -> dict[str, Any]:
        effects, pooled = [own.effect for own in slopes(run.spec)], run.spec.pooled
        if len(effects) != 1:
            return {}
        x = pooled.data.x[pooled.target][~self._gaps(name)[pooled.target]]
        sd = float(x.std()) if len(np.unique(x)) > 2 else math.nan
        kept = {k: getattr(effects[0], k) for k in ("contrast", "estimate", "se", "low", "high")}
        return kept | {"covered": effects[0].covered * (1 - self.uncovered), "sd": sd}

    def _gaps(self, name: str) -> np.ndarray:
        tables = self.source, self.target
        return np.concatenate([t.sampling.gaps.get(name, np.zeros(len(t), bool)) for t in tables])

    def _checks(self, name: str, run: RowsRun, pvalue: float) -> list[Check]:
        pooled, known = run.spec.pooled, ~self._gaps(name)
        source, target = (
            with_sampling(pooled.data[rows], own.sampling)[known[rows]]
            for rows, own in ((pooled.source, self.source), (pooled.target, self.target))
        )
        facts = Facts(
            source=source,
            target=target,
            alpha=self.screening.alpha,
            covered=None if known.all() else run.spec.on_z.for_effect.covered,
            freedom=float(run.influence.freedom.max()),
            terms=term_facts(run, richer=pvalue < _PROMISING),
            counted=source,
            derived=pvalue < _PROMISING,
            unexplained=run.spec.on_z.unexplained,
            backing=backing_on_rows(run, self.screening.alpha),
        )
        return judge(facts)
