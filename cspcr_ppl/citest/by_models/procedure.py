"""The default test on declared models, from the weights to the p-value and the effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.citest.assess import Evidence, assess, working_rows
from cspcr_ppl.citest.by_models.effect import model_effects
from cspcr_ppl.citest.by_models.estimate import Estimate, estimate
from cspcr_ppl.citest.by_models.outcomes import Outcomes
from cspcr_ppl.citest.by_models.sensitivity import default_sensitivity
from cspcr_ppl.citest.by_models.summands import Recipe, Summands
from cspcr_ppl.citest.by_rows.given import Choices
from cspcr_ppl.citest.by_rows.procedure import RowsProcedure
from cspcr_ppl.citest.by_rows.run import RowsRun
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.procedure import Computed, Description, Procedure, name_of
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.direction import Direction, describe_direction
from cspcr_ppl.diagnostics.record import Control
from cspcr_ppl.learners.formulas import read_terms
from cspcr_ppl.models.model import parts_of
from cspcr_ppl.results.notes import no_effect_note
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.effects import Effect


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelsProcedure(Procedure):
    control: str | Callable[..., Any] | None
    learner: Any
    repeats: int
    method = "default"

    def suited_to(self, data: Data, target_data: Data | None) -> Procedure:
        assert self.target is not None
        named = self.sampling_roles(data, target_data)
        if named and (self.score is not None or callable(self.control)):
            raise InputError(
                f"Only the default score and control variate can honour `{named[0]}`. Leave out "
                "`score` and `control_variate`."
            )
        if not set(named) - {"event"}:
            return self
        if target_data is not None or parts_of(self.target).rows:
            return RowsProcedure(
                source=self.source,
                target=self.target,
                weights=self.weights,
                labelling=self.labelling,
                alpha=self.alpha,
                choices=Choices(read_terms("auto"), self.learner, self.repeats),
            )
        if self.source is not None and parts_of(self.source).rows:
            raise InputError(
                f"The source's model was fitted without regard to `{named[0]}`, so its posterior "
                "is wrong. Pass the target's rows as run(..., target_data=), or give the model a "
                "posterior of your own with `with_posterior`."
            )
        return self

    def compute(self, setting: Setting, seed: int) -> Computed:
        live = setting.subset(setting.z_weights > 0)
        outcomes = Outcomes(live, self.learner, self.repeats, seed)
        recipe = Recipe(self.labelling, self.score, self.control, self.repeats)
        summands = Summands(live, recipe, outcomes, seed)
        reference = self._reference(setting, seed)
        found = estimate(summands, len(setting.data), reference)

        def describe() -> Description:
            evidence = self._evidence(setting, summands, found, reference)
            diagnostics = assess(setting, evidence, seed)
            effects = self._effects(setting, outcomes, seed)
            return Description(diagnostics, effects, [] if effects else [no_effect_note()])

        plugin = found.plugin
        return Computed(found.corrected if found.posterior else plugin, plugin, describe)

    def _reference(self, setting: Setting, seed: int) -> Data | None:
        """With a black-box ratio, the rows that give the control variate's target mean."""
        if setting.kind != "custom" or self.control is None:
            return None
        rows = _black_box_rows(setting, seed)
        if rows is None:
            raise InputError(
                "With a black-box ratio, the control variate needs the target's covariates. Pass "
                f"at least {limits.MIN_ROWS} rows as run(..., target_data=), declare Z and V in "
                "the target's model, or set control_variate=None."
            )
        return rows

    def _effects(self, setting: Setting, outcomes: Outcomes, seed: int) -> list[Effect]:
        if setting.kind != "custom":
            return model_effects(setting, outcomes, seed)
        # A black box comes with no model of V to draw from, so rows stand for the target.
        rows = setting.target_rows or _black_box_rows(setting, seed)
        if rows is None:
            return []
        return RowsRun(setting, rows, Choices(read_terms("auto")), seed).effects()

    def _evidence(
        self, setting: Setting, summands: Summands, found: Estimate, reference: Data | None
    ) -> Evidence:
        n, influence = len(setting.data), np.zeros(len(setting.data))
        influence[setting.z_weights > 0] = (found.rows[:, found.leading] ** 2).sum(axis=1)
        removed = 1 - influence.sum() / np.sum(found.plain[:, found.leading] ** 2)
        learned = self.control == "learned" or not callable(self.score)
        return Evidence(
            influence=influence,
            direction=lambda: self._direction(setting, summands, found, reference),
            control=Control(
                None if self.control is None else float(removed),
                float(np.mean([fit.fit for fit in summands.outcomes.fits])) if learned else None,
            ),
            variance_shares=found.variance_shares(),
            counts_posterior=True,
            sensitivity=lambda: default_sensitivity(summands, found, n, self.alpha),
        )

    def _direction(
        self, setting: Setting, summands: Summands, found: Estimate, reference: Data | None
    ) -> list[Direction]:
        """The labels' shares. Contrasts have no labels, so those of the sign score stand in."""
        n = len(setting.data)
        if self.score is None:
            recipe = replace(summands.recipe, score="sign")
            summands = Summands(summands.setting, recipe, summands.outcomes, summands.seed)
            found = estimate(summands, n, reference)
        baseline = setting.weights if setting.kind == "custom" else setting.z_weights
        unit = np.sqrt(self.labelling.n_labels * n) * baseline.mean()
        names = trend_names(setting.data, summands.categories)
        return describe_direction(found.widened.projected(summands.basis), names, unit)

    def options(self) -> dict[str, Any]:
        return {
            "reference": "models",
            "control_variate": name_of(self.control),
            "learner": name_of(self.learner) or "default",
            "repeats": int(self.repeats),
        }


def _black_box_rows(setting: Setting, seed: int) -> Data | None:
    count = int(np.clip(10 * len(setting.data), 5000, 200_000))
    rows = working_rows(setting, count, stream(seed, Stream.REFERENCE_ROWS))
    return rows if rows is not None and len(rows) >= limits.MIN_ROWS else None
