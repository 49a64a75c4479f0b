"""The default test on both tables' rows, from the weights to the p-value and the effect."""

from dataclasses import dataclass
from typing import Any

from cspcr_ppl.citest.by_rows.assess import describe_run
from cspcr_ppl.citest.by_rows.given import Choices
from cspcr_ppl.citest.by_rows.robustness import check_testable
from cspcr_ppl.citest.by_rows.run import RowsRun
from cspcr_ppl.citest.procedure import Computed, Procedure, name_of
from cspcr_ppl.citest.setting import Setting, prepare_rows
from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import check_data


@dataclass(frozen=True, kw_only=True, eq=False)
class RowsProcedure(Procedure):
    choices: Choices
    method = "default"

    def suited_to(self, data: Data, target_data: Data | None) -> Procedure:
        check_data(data)
        return self

    def prepare(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        assert self.target is not None
        return prepare_rows(self.source, self.target, data, self.weights, target_data, outcomes)

    def compute(self, setting: Setting, seed: int) -> Computed:
        assert setting.target_rows is not None
        run = RowsRun(setting, setting.target_rows, self.choices, seed)
        check_testable(run)
        return Computed(
            run.moments, run.moments, lambda: describe_run(run, self.labelling, self.alpha, seed)
        )

    def options(self) -> dict[str, Any]:
        return {
            "reference": "rows",
            "terms": str(self.choices.terms),
            "control_variate": "learned",
            "learner": name_of(self.choices.learner) or "default",
            "repeats": int(self.choices.repeats),
        }
