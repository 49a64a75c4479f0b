"""Bring a stored result of version 1 or 2 up to the present version.

Those stored only the words of their notes and checks, so this is the one place that reads facts
out of English. The patterns are of what releases 0.1 and 0.2 wrote, and never change. Only the
facts that a report needs are recovered.
"""

import re
from typing import Any

from cspcr_ppl.diagnostics.verdict import CheckKind
from cspcr_ppl.results.notes import NoteKind

Record = dict[str, Any]

# Each is matched against the start of "name = value". A named group is a fact.
_CHECKS = {
    CheckKind.EFFECTIVE_SIZE: "effective sample size",
    CheckKind.BEYOND_SOURCE: "target beyond the source",
    CheckKind.PARETO_K: "Pareto k",
    CheckKind.MEAN_WEIGHT: "mean weight",
    CheckKind.ZERO_WEIGHTS: "rows of weight zero",
    CheckKind.RANGES: "ranges of X and Z",
    CheckKind.COVERAGE: "share of the target covered",
    CheckKind.UNSEEN_CATEGORIES: "target in unseen categories",
    CheckKind.ROWS_KEPT: r"rows kept = (?P<count>\d+) of (?P<n_rows>\d+)",
    CheckKind.SOURCE_ONLY: "population tested",
    CheckKind.MODEL_FIT: "fit of (?P<model>.+?) = ",
    CheckKind.CURVATURE: r"\w+ for .+ = curvature",
    CheckKind.DRAWS: "draws for ",
    CheckKind.ESTIMATION_ERROR: "estimation error",
    CheckKind.POSTERIOR_SHARE: "variance from the fits",
    CheckKind.RICHER_TERMS: "move under richer terms",
    CheckKind.ROOM_FOR_TERMS: "room for terms",
    CheckKind.WIDE_Z: "columns of Z",
    CheckKind.CONFOUNDING_IN_GAPS: "confounding in Z's gaps",
    CheckKind.SAME_EFFECT: "assumption: same effect",
    CheckKind.SAME_OUTCOME: "assumption",
    CheckKind.RARE_VALUES: "rarer values of ",
    CheckKind.ONE_SIGN: "signs of Y",
    CheckKind.X_GIVEN_Z: "variance of X left by Z",
    CheckKind.Z_FROM_X: "Z made from X",
    CheckKind.MISSING_CODES: "missing-value codes in ",
    CheckKind.ROWS_LEFT_OUT: "(source|target) rows left out",
    CheckKind.LOST_OUTCOMES: "source rows without Y",
    CheckKind.GAPS_IN_V: "gaps in the ",
    CheckKind.FREEDOM: "degrees of freedom",
    CheckKind.CLUSTERS: "(source|target) clusters",
    CheckKind.RARE_CLUSTERS: "rarer ",
    CheckKind.SURVEY_SIZE: "target's effective size",
    CheckKind.REACHED_HORIZON: "rows that reach the horizon",
    CheckKind.BEYOND_FOLLOW_UP: "survivors beyond follow-up",
    CheckKind.EVENTS: "events before the horizon",
    CheckKind.OTHER: "",
}
_ROUTINE_NOTES = {
    NoteKind.FAMILIES: "Families chosen",
    NoteKind.ROUGH_FIT: "The families fit",
    NoteKind.SEARCHED_TERMS: "Terms added by the search",
    NoteKind.Z_CLASSIFIER: "Z's ratio comes",
    NoteKind.CLIPPED: "Y has heavy tails",
    NoteKind.NO_EFFECT: "There is no effect to give",
    NoteKind.INCOMPLETE_ROWS: r"Left out \d+ (of \d+ )?(source|target) rows; missing",
    NoteKind.WEIGHTLESS_ROWS: r"Left out \d+ (source|target) rows of weight",
    NoteKind.WITHOUT_OUTCOME: r"\d+ source rows have no outcome",
    NoteKind.TARGET_OUTCOMES: r"\d+ target outcomes ",
    NoteKind.FILLED_ROWS: r"Kept \d+ source and \d+ target rows",
    NoteKind.HORIZON: "Y is survival time up to the horizon of [^,]*$",
}
# A name in quotes may hold a full stop. A quote that follows a letter is an apostrophe.
_QUOTED = r"""(?<!\w)'(?:\\.|[^'\\])*'|(?<!\w)"(?:\\.|[^"\\])*\""""
_SENTENCE = re.compile(rf"(?:{_QUOTED}|.)+?(?:\.(?= )|$)", re.DOTALL)
_POPULATIONS = "source", "target"


def migrated(record: Record) -> Record:
    """The record as version 3 has it. The one that was given is not changed."""
    if record["version"] == 1:
        record = {"effects": [], "components": [], "background": None, **record}
    if record["version"] > 2:
        return record
    diagnostics, (y,) = record["diagnostics"], record["columns"]["y"]
    added = {
        "checks": [_check(check) for check in diagnostics["checks"]],
        "model_fit": [fit | {"profile": None} for fit in diagnostics["model_fit"]],
        "convergence": [fit | {"centred": []} for fit in diagnostics["convergence"]],
    }
    return record | {
        "diagnostics": diagnostics | added,
        "effects": _effects(record["effects"]),
        "background": record["background"] and _context(record["background"]),
        "by_group": [],
        "assumption_free": [],
        "sites": [],
        "typed_notes": [_note(text, y) for text in record["notes"]],
        "setup": _setup(record),
    }


def _effects(effects: list[Record]) -> list[Record]:
    added = dict.fromkeys(("mean", "baseline_mean", "ratio", "ratio_low", "ratio_high"))
    return [effect | added for effect in effects]


def _context(context: Record) -> Record:
    own = {name: _effects(context[name]) for name in ("source_effects", "target_effects")}
    return context | own | {"pathways": [], "by_arm": []}


def _check(check: Record) -> Record:
    label = f"{check['name']} = {check['value']}"
    kind, match = next((k, m) for k, start in _CHECKS.items() if (m := re.match(start, label)))
    facts = {
        name: int(fact) if fact.isdigit() else fact for name, fact in match.groupdict().items()
    }
    problem, *remedies = [part.strip() for part in _SENTENCE.findall(check["advice"])] or [""]
    return check | {"kind": kind, "facts": facts, "problem": problem, "remedies": remedies}


def _note(text: str, y: str) -> Record:
    note = {"kind": NoteKind.OTHER, "text": text, "routine": False, "facts": {}}
    if text.startswith(order := f"{y!r} is ordered "):
        levels = text.removeprefix(order).removesuffix(".").split(" < ")
        return note | {"kind": NoteKind.Y_ORDER, "facts": {"column": y, "levels": levels}}
    for kind, start in _ROUTINE_NOTES.items():
        if re.match(start, text):
            return note | {"kind": kind, "routine": True}
    return note


def _setup(record: Record) -> Record:
    mode, _, formulas = record["options"].get("terms", "").partition(" + ")
    return {
        "sampling": {population: _sampling(record, population) for population in _POPULATIONS},
        "effect_is_slope": any(e["contrast"].startswith("one ") for e in record["effects"]),
        "terms_searched": mode == "auto",
        "own_terms": formulas.split(" + ") if formulas else [],
        "by_column": {
            population: [role for role, text in parts.items() if ": " in text]
            for population, parts in record["models"].items()
        },
    }


def _sampling(record: Record, population: str) -> dict[str, str]:
    """The columns that one table had. Version 2 named each once, for both."""
    columns = record["columns"]
    has = {"cluster": f"{population} clusters" in record["rows"], "event": population == "source"}
    if "row_weights" in columns and population == "target":
        # Only a target with survey weights had this check.
        names = [check["name"] for check in record["diagnostics"]["checks"]]
        has["row_weights"] = "target's effective size" in names
    elif "row_weights" in columns:
        lacks = f"The source has no {columns['row_weights'][0]!r}"
        has["row_weights"] = not any(note.startswith(lacks) for note in record["notes"])
    return {role: columns[role][0] for role in has if has[role] and role in columns}
