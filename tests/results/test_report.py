"""The HTML report and the plots."""

import re
from html.parser import HTMLParser

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

import cspcr_ppl as cs
from cspcr_ppl.results.sections import populations
from tests.results.cases import KINDS, NASTY, case, patients


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_file_in_the_readers_order(tmp_path):
    settings = dict(mpl.rcParams)
    html = case("plain").to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == html
    assert re.findall(r"<(?:h2|summary)>(.*?)<", html) == [
        "What this assumes",
        "The populations",
        "The effect",
        "How large a breach would undo it",
        "For a paper",
        "Technical checks",
    ]
    assert html.index("Yes, at the 0.05 level") < html.index("<h2>")
    assert html.index("<details>") < html.index("degrees of freedom</th>")
    links = Page(html).links
    assert links and all(link.startswith("data:image/png") for link in links)
    assert dict(mpl.rcParams) == settings


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_has_a_report(kind, monkeypatch):
    monkeypatch.setattr(
        Figure, "savefig", lambda *args, **kwargs: None
    )  # It takes most of the time.
    result = case(kind)
    for html in (result.to_html(), result._repr_html_()):
        text = Page(html).text
        assert all(finding.problem in text for finding in result.diagnostics.findings)
        assert all(note in text for note in result.notes)
        assert not re.search(r"\b(None|nan)\b", text)


def test_a_badge_has_the_colour_of_its_status():
    badges = set(re.findall(r'class="badge (\w*)">(.*?)<', case("breached")._repr_html_()))
    assert {("caution", "In doubt"), ("ok", "No breach found"), ("", "Cannot be checked")} < badges
    assert ("unreliable", "unreliable") in badges


def test_users_text_stays_text():
    result = case("nasty")
    report = Page(result.to_html())  # Matplotlib would raise if it read the names as mathematics.
    assert f"{NASTY}c = " in report.text
    assert "b" not in report.tags | Page(result._repr_html_()).tags


def test_the_baseline_table_describes_the_tables():
    source, target = patients()
    rows = {row[0]: row[1:] for row in populations.baseline(case("plain")).rows}
    cells = [f"{t.age.mean():.1f} ({t.age.std():.1f})" for t in (source, target)]
    gap = (source.age.mean() - target.age.mean()) / (
        (source.age.var() + target.age.var()) / 2
    ) ** 0.5
    assert rows["age"] == [*cells, f"{gap:+.2f}"]
    assert rows["clinic = south"][0] == f"{(source.clinic == 'south').mean():.1%}"


@pytest.mark.parametrize(("kind", "count"), [("plain", 4), ("unchecked", 2), ("arms", 12)])
def test_the_effect_is_drawn_beside_each_populations_own(kind, count):
    result = case(kind)
    effects = [*result.effects, *result.context.source_effects, *result.context.target_effects]
    effects += result.assumption_free
    ax = result.plot("effect")
    drawn = [tuple(bars.get_segments()[0][:, 0]) for bars in ax.collections]
    assert len(drawn) == len(ax.get_yticklabels()) == count
    for ends, effect in zip(sorted(drawn), sorted(effects, key=lambda e: e.low), strict=True):
        assert ends == pytest.approx((effect.low, effect.high))


@pytest.mark.parametrize("which", ["labels", "weights", "balance", "fit", "sensitivity"])
@pytest.mark.parametrize("own_axis", [False, True])
def test_a_legend_covers_nothing_and_stays_in_the_figure(which, own_axis):
    ax = case("arms" if which == "labels" else "nasty").plot(
        which, ax=Figure().add_subplot() if own_axis else None
    )
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= ax.figure.bbox.width
    assert 0 <= legend.y0 < legend.y1 < ax.xaxis.label.get_window_extent().y0


def test_the_panel_leads_with_the_effect_and_a_plot_can_go_on_the_users_axis():
    result = case("plain")
    titles = [ax.get_title() for ax in result.plot().axes]
    assert titles[0].startswith("Effect") and "Label shares" not in titles and len(titles) == 7
    ax = Figure().add_subplot()
    assert result.plot("sensitivity", ax=ax) is ax
    assert list(ax.lines[0].get_ydata()) == result.diagnostics.sensitivity[0].pvalues
    with pytest.raises(cs.InputError, match="must be one of"):
        case("algorithm2").plot("effect")
