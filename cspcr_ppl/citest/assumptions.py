"""The rows that correct the predictions under each assumption.

| `assume`       | They are                               | Y's regression there is on    |
| "same_outcome" | the source's                           | X, Z and V                    |
| "surrogacy"    | the source's, which need no X          | Z and V                       |
| "nothing"      | the target's that have an outcome      | X, Z, V and the source's fit  |
"""

from dataclasses import replace

import numpy as np

from cspcr_ppl.citest.setting import Setting, check_rows, prepare_rows
from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.models.model import CovariateModel, bind, check_data, parts_of
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError


def prepare_assuming(
    assume: str,
    target: CovariateModel,
    data: Data,
    weights: str,
    target_data: Data | None,
    outcomes: Data | None,
) -> Setting:
    """The setting of a test that needs no model of the source, and no X there."""
    check_data(data)
    fitted = parts_of(target).rows
    if outcomes is None and target_data is not None and target_data.y is not None:
        # The rows with an outcome may be few, so the model's own stand for the target if more.
        outcomes = target_data
        target_data = None if fitted and len(fitted) > len(outcomes) else target_data
    given, _ = bind(data, target, roles="")
    rows = target_data or fitted
    if rows is not None and (assume == "surrogacy" or not has_x(given)):
        # The target's values hold the place of X, in a regression that will not read it.
        x = np.resize(bind(rows, target, roles="")[0].codes["x"], (len(given), 1))
        data = from_codes(given.schema, given.codes | {"x": x}, given.outcome, given.sampling)
    setting = prepare_rows(None, target, data, weights, target_data, outcomes)
    setting = replace(setting, assume=assume, given_source=given)
    return on_known_outcomes(setting) if assume == "nothing" else setting


def has_x(rows: Data) -> bool:
    return bool(np.ptp(rows.codes["x"]) > 0)


def on_known_outcomes(setting: Setting) -> Setting:
    """With the target's rows that have an outcome in the source's place."""
    known = setting.target_outcomes
    if known is None or len(known) < limits.MIN_ROWS:
        raise InputError(
            f"assume='nothing' needs Y in at least {limits.MIN_ROWS} of the target's rows, got "
            f"{len(known or ())}. Give the target's table its known outcomes, or pass those "
            "rows as run(..., target_data=)."
        )
    check_rows(known, " among the target's rows with an outcome")
    return replace(
        setting,
        data=known,
        kind="overlap" if setting.kind == "custom" else setting.kind,
        source=None,
        log_parts={},
        target_outcomes=None,
        assume="nothing",
        given_source=setting.given_source or setting.data,
    )
