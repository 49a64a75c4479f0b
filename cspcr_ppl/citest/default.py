"""The default test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.citest.assess import Evidence, working_rows
from cspcr_ppl.citest.estimate import Estimate, estimate
from cspcr_ppl.citest.procedure import Computed, Procedure, contrast_names, name_of
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.citest.terms import Recipe, Terms
from cspcr_ppl.citest.tilting import default_sensitivity
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.direction import describe_direction
from cspcr_ppl.diagnostics.record import Control
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream


@dataclass(frozen=True, kw_only=True, eq=False)
class DefaultProcedure(Procedure):
    control: str | Callable[..., Any] | None
    learner: Any
    repeats: int
    method = "default"

    def compute(self, setting: Setting, seed: int) -> Computed:
        n, live = len(setting.data), setting.z_weights > 0
        recipe = Recipe(self.labelling, self.score, self.learner, self.control, self.repeats)
        terms = Terms(setting.subset(live), recipe, seed)
        found = estimate(terms, n, self._reference(setting, seed))

        tested = found.rows @ found.projection
        influence = np.zeros(n)
        influence[live] = np.einsum("ij,ij->i", tested, tested)
        removed = 1 - influence.sum() / np.sum((found.plain @ found.projection) ** 2)
        fits = [fitted.fit for fitted in terms.outcomes]
        contrasts = contrast_names(setting.data, terms.categories)
        baseline = setting.weights if setting.kind == "custom" else setting.z_weights
        by_label = found.widened.projected(terms.basis)
        evidence = Evidence(
            influence=influence,
            direction=describe_direction(by_label, contrasts, n, float(baseline.mean())),
            control=Control(
                None if self.control is None else float(removed),
                float(np.mean(fits)) if fits else None,
            ),
            variance_shares=_variance_shares(found),
            counts_posterior=True,
            sensitivity=lambda: default_sensitivity(terms, found, n, self.alpha),
        )
        plugin = found.plugin
        return Computed(found.corrected if found.posterior else plugin, plugin, evidence)

    def _reference(self, setting: Setting, seed: int) -> Data | None:
        """With a black-box ratio, the rows that give the control variate's target mean."""
        if setting.kind != "custom" or self.control is None:
            return None
        count = int(np.clip(10 * len(setting.data), 5000, 200_000))
        rows = working_rows(setting, count, stream(seed, Stream.REFERENCE_ROWS))
        if rows is None or len(rows) < limits.MIN_ROWS:
            raise InputError(
                "With a black-box ratio, the control variate needs the target's covariates. Pass "
                f"at least {limits.MIN_ROWS} rows as run(..., target_data=), declare Z and V in "
                "the target's model, or set control_variate=None."
            )
        return rows

    def options(self) -> dict[str, Any]:
        return {
            "control_variate": name_of(self.control),
            "learner": name_of(self.learner) or "default",
            "repeats": int(self.repeats),
        }


def _variance_shares(found: Estimate) -> dict[str, float]:
    parts = {"sampling": found.moments.covariance, **found.posterior}
    traces = {name: float(np.trace(found.projection @ part)) for name, part in parts.items()}
    total = sum(traces.values()) or 1.0  # the p-value refuses a variance of zero
    return {name: trace / total for name, trace in traces.items()}
