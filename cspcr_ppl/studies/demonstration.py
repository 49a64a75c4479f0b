"""The paper's scenario in a few seconds: a source-only test beside the default one."""

from cspcr_ppl.citest.shifted import ShiftedCITest
from cspcr_ppl.runtime.errors import recording_verdicts
from cspcr_ppl.studies.paper import paper_scenario
from cspcr_ppl.studies.study import run_study

_NULL, _EFFECT = "X matters only in the source", "X matters only in the target"
_IDEALS = {_NULL: "should reject 5%", _EFFECT: "should reject"}


def demonstrate(replicates: int, seed: int) -> str:
    """One result in full, then the rates, since a single data set can be lucky."""
    scenarios = {
        _NULL: paper_scenario(a_source=1, a_target=0, beta=1),
        _EFFECT: paper_scenario(a_source=0, a_target=2, beta=1.4),
    }
    study = run_study(
        scenarios, ["pcr", "default"], replicates=replicates, rng=seed, diagnostics=False
    )
    first = int(study.pvalues["seed"].iloc[0])
    example = scenarios[_NULL].simulate(rng=first)
    assert example.target is not None
    with recording_verdicts():
        result = ShiftedCITest(example.source, example.target).run(example.data, rng=first)
    lines = [
        "The question: does X matter for Y, given Z, in a target population?",
        f"The simulated data: {len(example.data)} rows of a source population, which alone has Y.",
        "X acts on Y through a surrogate V, in one population and not in the other.",
        "",
        f"The first data set in which {_NULL}:",
        "",
        result.summary(),
        "",
        f"Rejections at level 0.05 in {replicates} data sets each, with 95% intervals:",
        "",
        f"{'':<32}{'source-only test':<22}ShiftedCITest",
    ]
    for name, rates in study.rates().groupby("scenario", sort=False):
        shown = [f"{r.rate:.0%} ({r.low:.0%} to {r.high:.0%})" for r in rates.itertuples()]
        lines += [f"{name:<32}{shown[0]:<22}{shown[1]}", f"  (a test {_IDEALS[name]})"]
    if failed := study.pvalues["pvalue"].isna().sum():
        lines.append(f"{failed} tests failed, and count as no rejection.")
    lines += [
        "",
        "The source-only test answers for the wrong population, however many rows it has.",
    ]
    return "\n".join(lines)
