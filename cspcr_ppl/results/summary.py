"""A result as text for a terminal: one screen, or the whole report."""

import re
import textwrap
from itertools import zip_longest

from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import (
    answer,
    arms,
    assumptions,
    effects,
    methods,
    pathways,
    populations,
    sites,
    technical,
)
from cspcr_ppl.results.wording import Table

_WIDTH, _HEIGHT = 80, 24
_MOST_EFFECTS = 6
_MORE = "summary(details=True) or --details; to_html(path) or --report."
_UNBROKEN = re.compile(r" = |\bp [<>] |95% interval ")
_JOINER = "\ue000"  # A private character stands for a space that a line must not break at.


class _Text(str):
    """Shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summary_text(result: ResultRecord, details: bool) -> str:
    """Without `details`, nothing that is computed on first use is touched."""
    head = [*_answer(result), "", *_verdict(result), ""]
    if details:
        return _Text("\n".join([*head, "\n\n".join(map("\n".join, _details(result)))]))
    premises = assumptions.assumptions(result)
    rows = [line for text in populations.flow_in_brief(result) for line in _wrap(text, indent=2)]
    lines = [*head, *_assumed(premises), *rows, f"More: {_MORE}"]
    if len(lines) > _HEIGHT:  # Findings and notes are never cut, so the lesser assumptions are.
        first, *others = premises
        chief = [first, *(other for other in others if other.status == assumptions.IN_DOUBT)]
        lines = [*head, *_assumed(chief), *rows, f"More assumptions: {_MORE}"]
    return _Text("\n".join(lines))


def _answer(result: ResultRecord) -> list[str]:
    question = answer.question(result)
    if result.columns["v"] and result.method != "pcr":
        question += f" Surrogates V (early signs): {wording.named(result.columns['v'], 2)}."
    lines = _wrap(question)
    lines += _wrap(f"{answer.conclusion(result)} {answer.explanation(result)}")
    if 1 < len(result.effects) <= _MOST_EFFECTS and not answer.is_unreliable(result):
        for effect in result.effects:
            lines += _wrap(f"{effect.contrast}: {wording.size(effect)}", "  ", 4)
    if (groups := arms.clearest(result)) and not answer.is_unreliable(result):
        lines += _wrap(arms.subgroups_sentence(result))
        for part in groups.groups:
            lines += _wrap(f"{part.group}: {wording.size(part.effect)}", "  ", 4)
    return lines


def _verdict(result: ResultRecord) -> list[str]:
    lines = _wrap(f"Verdict: {result.diagnostics.verdict}. {answer.action(result)}")
    for level, text in answer.advice(result):
        lines += _wrap(text, f"- {level}: " if answer.is_unreliable(result) else "- ", 2)
    return lines + _wrap(" ".join(answer.notices(result)), "Note: ")


def _assumed(premises: list[assumptions.Premise]) -> list[str]:
    lines = []
    for status in assumptions.STATUSES:
        claims = [
            f"{premise.claim} ({premise.evidence})" if premise.evidence else premise.claim
            for premise in premises
            if premise.status == status
        ]
        if claims:
            lines += _wrap(f"Assumed, {status.lower()}: {'; '.join(claims)}.", indent=2)
    return lines


def _details(result: ResultRecord) -> list[list[str]]:
    premises = [
        line
        for premise in assumptions.assumptions(result)
        for line in _wrap(
            f"{wording.sentence(premise.claim)} [{premise.status}] {premise.detail}", "- ", 2
        )
    ]
    sections = {
        "Columns": [_pairs(populations.roles(result))],
        "Assumptions": [premises],
        "The populations": [
            _table(populations.baseline(result)),
            _table(arms.by_arm(result)),
            _table(populations.flow(result)),
        ],
        "The effect": [_table(effects.comparison(result)), _table(arms.means(result))],
        "The subgroups": [_table(arms.subgroups(result))],
        "The sites": [_table(sites.table(result))],
        "How large a breach would undo it": [
            _wrap(" ".join(pathways.paragraphs(result))),
            _table(pathways.table(result)),
            _wrap(" ".join(effects.breach(result))),
            _table(effects.breach_table(result)),
        ],
        "For a paper": [
            _wrap(text)
            for text in (methods.methods(result), methods.findings(result), methods.REFERENCE)
        ],
        "Technical checks": [
            _table(technical.checks(result)),
            _pairs(technical.facts(result)),
            _wrap(" ".join(answer.routine_notes(result))),
        ],
    }
    blocks = []
    for title, pieces in sections.items():
        if pieces := [piece for piece in pieces if piece]:
            blocks += [[title, "-" * len(title), *pieces[0]], *pieces[1:]]
    return blocks


def _wrap(text: str, head: str = "", indent: int = 0, width: int = _WIDTH) -> list[str]:
    text = _UNBROKEN.sub(lambda match: match.group().replace(" ", _JOINER), wording.printable(text))
    lines = textwrap.wrap(
        text, width, initial_indent=head, subsequent_indent=" " * indent, break_on_hyphens=False
    )
    return [line.replace(_JOINER, " ") for line in lines]


def _pairs(pairs: list[tuple[str, str]]) -> list[str]:
    indent = max(len(title) for title, _ in pairs) + 2
    return [line for title, text in pairs for line in _wrap(text, title.ljust(indent), indent)]


def _table(table: Table | None) -> list[str]:
    if table is None:
        return []
    # A cell is measured as it will be shown. A row's label has no aside.
    rows = [
        [wording.printable(label), *(wording.printable(c.replace("\n", ", ")) for c in cells)]
        for label, *cells in (table.header, *table.rows)
    ]
    full = [row for row in rows if len(row) > 1]
    widths = [max(1, *map(len, column)) for column in zip(*full, strict=True)]
    margin = "  " if len(full) < len(rows) else ""  # Rows are indented under their groups.
    while len(margin) + sum(widths) + 2 * (len(widths) - 1) > _WIDTH:
        widths[widths.index(max(widths))] -= 1
    lines = []
    for row in rows:
        if len(row) == 1:
            lines += _wrap(row[0])
            continue
        cells = [_wrap(cell, width=width) for cell, width in zip(row, widths, strict=True)]
        for texts in zip_longest(*cells, fillvalue=""):
            lines.append((margin + "  ".join(map(str.ljust, texts, widths))).rstrip())
    return lines + _wrap(table.caption)
