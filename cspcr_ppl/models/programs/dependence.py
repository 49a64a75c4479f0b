"""Which sites and which of its arguments each part of a model reads."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from cspcr_ppl.models.programs.function import SOURCES, Behaviour, ModelFunction
from cspcr_ppl.models.programs.recorder import Recorder, scan_name
from cspcr_ppl.runtime.errors import ModelError


@dataclass
class Reads:
    """`inputs` are roles, or the population."""

    sites: set[str] = field(default_factory=set)
    inputs: set[str] = field(default_factory=set)


# By kind and then by name: a site's "law", its observed "value" and its censoring "flags", and
# each deterministic site, which is "derived".
Dependence = dict[str, dict[str, Reads]]


def dependence_of(function: ModelFunction, behaviour: Behaviour) -> Dependence:
    """The sites in one scan are all taken to read whatever any of them reads."""
    inputs = SOURCES if function.trial is None else ()
    dependence: Dependence = {}
    for kind, by_name in behaviour.formulas.reads.items():
        dependence[kind] = defaultdict(Reads)
        for name, results in by_name.items():
            for read in (read for result in results for read in result.members):
                if read < 0:
                    dependence[kind][name].inputs.add(inputs[-1 - read])
                else:
                    dependence[kind][name].sites.add(behaviour.symbols[read])
    if function.trial is not None:
        _add_inputs(dependence, function, behaviour)
    for name, scan in behaviour.scans.items():
        dependence["law"][name] = dependence["law"][scan_name(scan)]
        dependence["value"][name] = dependence["value"][scan_name(scan)]
    return dependence


def _add_inputs(dependence: Dependence, function: ModelFunction, behaviour: Behaviour) -> None:
    """Real rows are constants of a trace. So each role is disturbed, to see what changes."""
    table, before = function.trial, behaviour.formulas.digests
    assert table is not None
    sources = {argument.source for argument in function.arguments} & set("zxv")
    if not (before["value"] or before["derived"]) and sources <= set(function.signature.parents):
        return
    for role in sources:
        moved = np.roll(table[role], 1, axis=0)
        if (moved == table[role]).all():
            moved[::2] = 0
        with suppress(ModelError), np.errstate(all="ignore"):
            after = function.formulas(Recorder(), table | {role: moved}).digests
            for kind, by_name in before.items():
                for name in (name for name in by_name if after[kind].get(name) != by_name[name]):
                    dependence[kind][name].inputs.add(role)
