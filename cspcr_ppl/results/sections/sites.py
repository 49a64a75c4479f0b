"""How well the source's sites predict each other, and what that adds to the interval."""

from cspcr_ppl.diagnostics.sites import Sites
from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.wording import Table
from cspcr_ppl.stats.effects import Effect

_MOST_LINES = 30


def clearest(result: ResultRecord) -> tuple[Effect, Sites] | None:
    if not result.sites:
        return None
    effect = wording.clearest(result.effects)
    return next(((effect, own) for own in result.sites if own.contrast == effect.contrast), None)


def sentence(result: ResultRecord) -> str:
    if (found := clearest(result)) is None:
        return ""
    effect, sites = found
    return (
        f"Each of {len(sites.errors):,} sites was predicted from the others. The errors' sd beyond "
        f"chance is {wording.amount(sites.spread, effect)[1:]} ({wording.p_text(sites.pvalue)}), "
        "and the interval and the p-value allow for that."
    )


def table(result: ResultRecord) -> Table | None:
    if (found := clearest(result)) is None:
        return None
    effect, sites = found
    worst = sorted(sites.errors, key=lambda site: -abs(site.own - site.predicted) / site.se)
    rows = [
        [
            site.site,
            f"{site.n_rows:,}",
            *(wording.amount(value, effect) for value in (site.own, site.predicted)),
            f"{(site.own - site.predicted) / site.se:+.1f}",
        ]
        for site in worst[:_MOST_LINES]
    ]
    caption = (
        f"The effect of {effect.contrast} in each site, the worst predicted first. The sites take "
        f"the target's standard error from {wording.amount(sites.plain_se, effect)[1:]} to "
        f"{wording.amount(effect.se, effect)[1:]}."
    )
    if len(worst) > len(rows):
        caption += f" {len(worst) - len(rows):,} more sites are only in the JSON."
    if sites.unused:
        caption += (
            f" {sites.unused:,} were too small, or had one value of X, and were not predicted."
        )
    return Table(["Site", "Rows", "Own", "Predicted", "Error in se"], rows, caption)
