"""Every check: its thresholds and its words. No other package words a check or reads its words.

To add one, give it a `CheckKind`, and write a function that returns `graded(...)` in the module
for what it checks. Each pair of thresholds is that for "caution", then that for "unreliable".
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

import numpy as np

LEVELS = ("ok", "caution", "unreliable")
ESS = 50, 20  # The rows, once weighted, that the p-value's normal limit needs.
RAREST = 15, 5  # The same, for the rows with a rare value or an event.


class CheckKind(StrEnum):
    """What was checked. Results store these names, so none may be renamed or removed."""

    EFFECTIVE_SIZE = auto()
    BEYOND_SOURCE = auto()
    PARETO_K = auto()
    MEAN_WEIGHT = auto()
    ZERO_WEIGHTS = auto()
    RANGES = auto()
    COVERAGE = auto()
    UNSEEN_CATEGORIES = auto()
    ROWS_KEPT = auto()
    SOURCE_ONLY = auto()

    MODEL_FIT = auto()
    CURVATURE = auto()
    DRAWS = auto()
    ESTIMATION_ERROR = auto()
    POSTERIOR_SHARE = auto()
    POOLED_EFFECT = auto()
    RICHER_TERMS = auto()
    ROOM_FOR_TERMS = auto()
    WIDE_Z = auto()
    CONFOUNDING_IN_GAPS = auto()
    SAME_OUTCOME = auto()
    SAME_EFFECT = auto()
    BACKING = auto()
    SURROGACY = auto()
    AVERAGE = auto()

    RARE_VALUES = auto()
    ONE_SIGN = auto()
    X_GIVEN_Z = auto()
    Z_FROM_X = auto()
    MISSING_CODES = auto()
    ROWS_LEFT_OUT = auto()
    LOST_OUTCOMES = auto()
    GAPS_IN_V = auto()
    REPEATED_ROWS = auto()
    SHARED_ROWS = auto()
    UNITS = auto()
    STRAY_ARM = auto()
    LOST_KIND = auto()

    FREEDOM = auto()
    CLUSTERS = auto()
    RARE_CLUSTERS = auto()
    SURVEY_SIZE = auto()
    REACHED_HORIZON = auto()
    BEYOND_FOLLOW_UP = auto()
    EVENTS = auto()

    OTHER = auto()  # A stored check whose kind is not known.


@dataclass(frozen=True)
class Check:
    """A value beside its threshold.

    Its words are kept with it, so that a stored result says what it said when it was made.

    Attributes
    ----------
    name, value, threshold : str
        What was checked, what was found and what is wanted.
    level : {"ok", "caution", "unreliable"}
    advice : str
        The `problem` and then the `remedies`. All three are empty when the level is ok.
    kind : CheckKind
        A name for programs, which does not change with the wording.
    facts : dict
        The numbers and column names behind the words. A number that is not finite is None.
    problem, remedies : str and list of str
        What is wrong, and what to do. Checks with one cause share a remedy.
    """

    name: str
    value: str
    threshold: str
    level: str = "ok"
    advice: str = ""
    kind: CheckKind = CheckKind.OTHER
    facts: dict[str, Any] = field(default_factory=dict, hash=False)
    problem: str = ""
    remedies: list[str] = field(default_factory=list, hash=False)


def graded(
    kind: CheckKind,
    level: str,
    name: str,
    value: str,
    threshold: str,
    problem: str,
    /,
    *remedies: str,
    **facts: Any,
) -> Check:
    facts = plain_facts(facts)
    if level == "ok":
        return Check(name, value, threshold, kind=kind, facts=facts)
    advice = " ".join([problem, *remedies])
    return Check(name, value, threshold, level, advice, kind, facts, problem, list(remedies))


def plain_facts(facts: Any) -> Any:
    """The facts as strict JSON holds them, so that a stored result equals its original."""
    if isinstance(facts, dict):
        return {str(name): plain_facts(fact) for name, fact in facts.items()}
    if isinstance(facts, list | tuple):
        return [plain_facts(fact) for fact in facts]
    fact = facts.item() if isinstance(facts, np.generic) else facts
    return None if isinstance(fact, float) and not math.isfinite(fact) else fact


def level_of(caution: bool, unreliable: bool = False) -> str:
    return LEVELS[2 if unreliable else int(caution)]


def below(value: float, thresholds: tuple[float, float]) -> str:
    return level_of(value < thresholds[0], value < thresholds[1])


def above(value: float, thresholds: tuple[float, float]) -> str:
    return level_of(value > thresholds[0], value > thresholds[1])
