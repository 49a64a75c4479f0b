"""When a SNP's, a locus's or a marginal p-value is in doubt, how much, and why."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.diagnostics.verdict import ESS
from cspcr_ppl.diagnostics.verdict.of_outcomes import BACKING, MOVE, SURROGACY_P
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.mislabels import MISLABEL_VERDICTS

HIT = 0.1  # A result with a smaller Q is one that a reader may act on.
# A real effect is the sum of a direct part and one through V, so one is at least half of it.
_BACKING_SHARE = 1 / 3

_UNBACKED = "significant only because V is held fixed"
_UNKNOWN = "it rests on a variant that the source lacks"
_DIRECT = "it acts on the trait beyond V in the source"
MEANINGS = {
    _UNBACKED: "are significant only because V is held fixed: neither P_SOURCE nor P_TARGET_V "
    "backs them, and an unrecorded cause of both V and the trait would give just that. Put such "
    "causes in Z, or measure some of the target and use assume='nothing'.",
    _UNKNOWN: "rest on a variant that moves V in the target, and that the source all but lacks. "
    "They hold only if it acts on the trait through V alone.",
    _DIRECT: "act on the trait beyond V in the source, so surrogacy fails there. Use the default "
    "assumption for the variants that the source has.",
}

# The rows to which it applies, their verdict, and one reason or a reason for each row.
Case = tuple[Any, str, Any]


def first_of(*cases: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each row's verdict and reason."""
    flags, verdicts, reasons = zip(*cases, strict=True)
    texts = [np.asarray(reason, object) for reason in reasons]
    return np.select(flags, verdicts, "ok"), np.select(flags, texts, "")


def concerns(
    estimates: pd.DataFrame, q: pd.Series | np.ndarray, doubts: pd.Series, cohort: Cohort
) -> list[Case]:
    """The gravest first."""
    own = estimates.reindex(columns=list({*estimates, "ess", "unknown"})).assign(hit=q < HIT)
    few_weights, few_people = "the effective sample size is small", "a few people decide the result"
    caution_ess, unreliable_ess = ESS
    cases: list[Case] = [
        *((doubts == reason, verdict, reason) for reason, verdict in MISLABEL_VERDICTS.items()),
        (own["ess"] < unreliable_ess, "unreliable", few_weights),
        (own["people"] < 3, "unreliable", few_people),
        *_of_the_assumption(own, cohort),
        (own["ess"] < max(caution_ess, len(cohort.y) / 10), "caution", few_weights),
        (own["people"] < 10, "caution", few_people),
        (own["far"] > 0.5, "caution", "the target's V lies far from the source's"),
    ]
    return sorted(cases, key=lambda case: case[1] != "unreliable")


def _of_the_assumption(own: pd.DataFrame, cohort: Cohort) -> list[Case]:
    if cohort.assume == "surrogacy":
        # A result that is no hit is flagged only if its breach stands out among all the results.
        level = np.where(own["hit"], 1, 1 / own["z"].notna().sum().clip(1)) * SURROGACY_P[0]
        is_clear = 2 * special.ndtr(-own["direct_z"].abs()) < level
        return [(is_clear & (own["direct"].abs() > MOVE[0] * own["error"]), "caution", _DIRECT)]
    if cohort.assume == "nothing" or not cohort.has_v:
        return []
    sign, least = np.sign(own["effect"]), _BACKING_SHARE * own["effect"].abs()
    first, second = (
        (sign * own[f"{name}_z"] > BACKING) & (own[name].abs() > least) for name in ("own", "on_v")
    )
    return [
        (own["hit"] & ~first & ~second, "caution", _UNBACKED),
        (own["hit"] & (own["unknown"] > 0), "caution", _UNKNOWN),
    ]
