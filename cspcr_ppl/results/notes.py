"""Every note, with its words. No other module words a note or reads its words.

To add one, give it a `NoteKind`, and write a function here that returns it.
"""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from cspcr_ppl.diagnostics.verdict import plain_facts
from cspcr_ppl.runtime.spelling import listing, quoted


class NoteKind(StrEnum):
    """What a note is about. Results store these names, so none may be renamed or removed."""

    TABLE = auto()
    INCOMPLETE_ROWS = auto()
    FILLED_ROWS = auto()
    WEIGHTLESS_ROWS = auto()
    UNCOVERED_ROWS = auto()
    UNMATCHED_ROWS = auto()
    WITHOUT_OUTCOME = auto()
    TARGET_OUTCOMES = auto()
    KNOWN_OUTCOMES = auto()
    SHARED_ROWS = auto()
    Y_CATEGORIES = auto()
    X_ORDER = auto()
    MORE_ORDERS = auto()
    Y_ORDER = auto()
    HORIZON = auto()
    FAMILIES = auto()
    ROUGH_FIT = auto()
    Z_CLASSIFIER = auto()
    ROWS_FOR_TARGET = auto()
    TARGET_SAMPLE = auto()
    SEARCHED_TERMS = auto()
    CLIPPED = auto()
    NO_EFFECT = auto()
    UNUSED_OPTION = auto()
    OTHER = auto()  # A stored note whose kind is not known.


@dataclass(frozen=True)
class Note:
    """Something that was chosen or changed on the way to a result.

    Attributes
    ----------
    kind : NoteKind
        A name for programs, which does not change with the wording.
    text : str
        The words. They are kept, so that a stored result says what it said when it was made.
    routine : bool
        Whether it is only about the test's workings, or repeats a count of rows. Any other note
        may change what the result means, so it is shown beside the answer.
    facts : dict
        The numbers and column names behind the words.
    """

    kind: NoteKind
    text: str
    routine: bool = False
    facts: dict[str, Any] = field(default_factory=dict, hash=False)


def _notice(kind: NoteKind, text: str, /, **facts: Any) -> Note:
    return Note(kind, text, False, plain_facts(facts))


def _routine(kind: NoteKind, text: str, /, **facts: Any) -> Note:
    return Note(kind, text, True, plain_facts(facts))


def table_note(text: str) -> Note:
    """What the reading or the cleaning of a table had to say, in its own words."""
    return _notice(NoteKind.TABLE, text)


def incomplete_rows_note(population: str, count: int, n_rows: int, lacking: dict[str, int]) -> Note:
    """`lacking` counts, for each column, the rows that were left out without it."""
    causes = ", ".join(f"{column!r} in {n}" for column, n in lacking.items())
    text = f"Left out {count} of {n_rows} {population} rows; missing are {causes}."
    return _routine(
        NoteKind.INCOMPLETE_ROWS, text, population=population, count=count, lacking=lacking
    )


def filled_rows_note(source: int, target: int, columns: list[str]) -> Note:
    text = (
        f"Kept {source} source and {target} target rows with gaps in {listing(columns, 4)}, by "
        "filling and marking them."
    )
    return _routine(NoteKind.FILLED_ROWS, text, source=source, target=target, columns=columns)


def weightless_rows_note(population: str, count: int) -> Note:
    text = f"Left out {count} {population} rows of weight zero."
    return _routine(NoteKind.WEIGHTLESS_ROWS, text, population=population, count=count)


def uncovered_rows_note(count: int) -> Note:
    text = f"{count} target rows are not covered, as the source lacks their category."
    return _notice(NoteKind.UNCOVERED_ROWS, text, count=count)


def unmatched_rows_note(column: str, count: int) -> Note:
    text = f"{count} source rows have a value of {column!r} that no target row has, and no weight."
    return _notice(NoteKind.UNMATCHED_ROWS, text, column=column, count=count)


def without_outcome_note(count: int, *, fitted: bool, selective: bool = False) -> Note:
    """`fitted` says that the models used these rows, and `selective` that they are unusual."""
    fate = ", and no model uses them"
    if fitted:
        fate = " and served only to fit the models"
    elif selective:
        fate = "; they differ from the rest in X or V, so no model uses them"
    text = f"{count} source rows have no outcome{fate}."
    return _routine(NoteKind.WITHOUT_OUTCOME, text, count=count, fitted=fitted, selective=selective)


def target_outcomes_note(count: int, *, enough: bool, compared: bool) -> Note:
    use = "are too few to"
    if enough:
        use = "served only to" if compared else "cannot"
    text = f"{count} target outcomes {use} check the assumption."
    return _routine(NoteKind.TARGET_OUTCOMES, text, count=count, enough=enough, compared=compared)


def known_outcomes_note(count: int) -> Note:
    text = (
        f"The target's {count:,} known outcomes take the source's place, so the checks and the "
        "weights that speak of the source are of those rows."
    )
    return _routine(NoteKind.KNOWN_OUTCOMES, text, count=count)


def x_order_note(column: str, levels: list[str], *, numeric: bool) -> Note:
    order = " < ".join(levels if numeric else map(quoted, levels))
    text = (
        f"{quoted(column)} is treated as ordered: {order}. If that order means nothing, give "
        f"categorical=[{column!r}]."
    )
    return _notice(NoteKind.X_ORDER, text, column=column, levels=levels)


def more_orders_note(count: int) -> Note:
    text = f"So are {count} more candidates, each in the order of its values."
    return _notice(NoteKind.MORE_ORDERS, text, count=count)


def y_order_note(column: str, levels: list[Any]) -> Note:
    """A level may be any Python value, so the facts hold it as Python writes it."""
    shown = [repr(level) for level in levels]
    text = f"{column!r} is ordered {' < '.join(shown)}."
    return _notice(NoteKind.Y_ORDER, text, column=column, levels=shown)


def horizon_note(horizon: float, *, chosen: bool) -> Note:
    """`chosen` says that the library chose it, and not the user."""
    text = f"Y is survival time up to the horizon of {horizon:g}"
    if not chosen:
        return _routine(NoteKind.HORIZON, f"{text}.", horizon=horizon, chosen=False)
    text += ", which a fifth of the source's rows reach; set `horizon` to change it."
    return _notice(NoteKind.HORIZON, text, horizon=horizon, chosen=True)


def families_note(families: dict[str, str]) -> Note:
    """`families` describes each role's."""
    text = f"Families chosen: {'; '.join(families.values())}."
    return _routine(NoteKind.FAMILIES, text, families=families)


def rough_fit_note(columns: list[str]) -> Note:
    """For a test that the misfit cannot bias."""
    text = (
        f"The families fit {listing(columns, 4)} only roughly, which this p-value does not rest on."
    )
    return _routine(NoteKind.ROUGH_FIT, text, columns=columns)


def z_classifier_note() -> Note:
    return _routine(NoteKind.Z_CLASSIFIER, "Z's ratio comes from a classifier.")


def rows_for_target_note() -> Note:
    return _notice(
        NoteKind.ROWS_FOR_TARGET,
        "A fitted posterior allows for no clusters, survey weights or gaps, so the target's rows "
        "stand for it (reference='rows'), and the models only guide the weights.",
    )


def target_sample_note(count: int, n_rows: int) -> Note:
    text = (
        f"The target's model kept {count:,} of its {n_rows:,} rows, and only those were used; pass "
        "them all as run(..., target_data=)."
    )
    return _notice(NoteKind.TARGET_SAMPLE, text, count=count, n_rows=n_rows)


def searched_terms_note(terms: list[str]) -> Note:
    shown = ", ".join(terms[:5])
    if len(terms) > 5:
        shown += f", and {len(terms) - 5} more"
    return _routine(NoteKind.SEARCHED_TERMS, f"Terms added by the search: {shown}.", terms=terms)


def shared_rows_note(count: int, n_rows: int) -> Note:
    text = (
        f"{count:,} of the target's {n_rows:,} rows are the source's own, without their outcomes."
    )
    return _notice(NoteKind.SHARED_ROWS, text, count=count)


def categories_note(column: str, clearest: str, count: int, rare: list[str]) -> Note:
    text = (
        f"The p-value allows for testing {count} categories of {quoted(column)}. The effect and "
        f"the checks are those of the clearest, {quoted(clearest)}, and its interval does not."
    )
    if rare:
        text += f" Too rare to test: {listing(rare, 5)}."
    return _notice(NoteKind.Y_CATEGORIES, text, column=column, category=clearest, rare=rare)


def clipped_note(count: int) -> Note:
    text = f"Y has heavy tails, so the test clips {count} values; the effect clips none."
    return _routine(NoteKind.CLIPPED, text, count=count)


def no_effect_note() -> Note:
    return _routine(
        NoteKind.NO_EFFECT,
        "There is no effect to give, since the target's Z is unknown. Declare Z in the target's "
        "model, fit that model, or pass run(..., target_data=).",
    )


class Unused(StrEnum):
    """Why a test has no use for an option. Each member needs its clause in `_UNUSED_BECAUSE`."""

    ROWS_STAND_FOR_TARGET = auto()
    MODELS_ARE_DECLARED = auto()
    NO_LEARNER = auto()
    ALREADY_FITTED = auto()


_UNUSED_BECAUSE = {
    Unused.ROWS_STAND_FOR_TARGET: (
        "the rows have clusters, survey weights or gaps, so the target's rows stand for its model"
    ),
    Unused.MODELS_ARE_DECLARED: "this test takes your models as they are, and has no terms to set",
    Unused.NO_LEARNER: "with reference='rows', only a `learner` is fitted in folds",
    Unused.ALREADY_FITTED: "both models were fitted already",
}


def unused_option_note(option: str, reason: Unused) -> Note:
    text = f"The option `{option}` was given but not used: {_UNUSED_BECAUSE[reason]}."
    return _notice(NoteKind.UNUSED_OPTION, text, option=option, reason=reason.value)
