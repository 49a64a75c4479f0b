import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from cspcr_ppl import InputError
from cspcr_ppl.cli.main import app
from cspcr_ppl.studies import methods


def reproduce(*arguments):
    return CliRunner().invoke(app, ["reproduce", *map(str, arguments)], catch_exceptions=False)


def test_it_writes_every_figure_and_the_rates(tmp_path):
    out = tmp_path / "new" / "paper"
    output = reproduce("--replicates", 1, "--out", out, "--plot", tmp_path / "main.png").output
    assert "No test failed" in output
    assert imread(tmp_path / "main.png").std() > 0.05
    rates, tests = pd.read_csv(out / "rates.csv"), pd.read_csv(out / "pvalues.csv")
    assert list(rates) == ["figure", "setting", "method", "rate", "low", "high"]
    assert ((rates["low"] <= rates["rate"]) & (rates["rate"] <= rates["high"])).all()
    assert {"pcr", "is", "algorithm1", "algorithm2", "default"} <= set(rates["method"])
    assert {"beta=1.4", "gamma=1", "theta=1", "n_e=100", "L=20"} <= set(rates["setting"])
    counted = (tests["pvalue"] <= 0.05).groupby([tests[k] for k in list(rates)[:3]], sort=False)
    assert counted.mean().tolist() == rates["rate"].tolist()
    power = rates.query("figure == 'power_beta' and setting == 'beta=1.4'")["rate"]
    assert f"| β = 1.4 | {' | '.join(map('{:.3f}'.format, power))} |" in output
    assert "| Null, the text's values |" in output
    assert {path.stem for path in out.glob("*.png")} == set(rates["figure"])
    assert all(imread(path).std() > 0.05 for path in out.glob("*.png"))


def test_a_bad_destination_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot make the folder"):
        reproduce("--out", tmp_path / "file")
    (tmp_path / "rates.csv").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        reproduce("--out", tmp_path)
    assert reproduce("--out", tmp_path, "--replicates", 0).exit_code == 2


def tables(out, *arguments):
    return reproduce("--study", "tables", "--out", out, *arguments).output


def test_the_table_designs_give_markdown_rates_and_a_picture(tmp_path):
    chosen = "--designs", "skewed,step", "--methods", "default,surrogate_index"
    output = tables(tmp_path, *chosen, "--replicates", 4)
    rates = pd.read_csv(tmp_path / "rates.csv").set_index(["measure", "design", "method"])
    assert rates["effect"].groupby(["measure", "design"]).first().to_dict() == {
        ("size", "skewed"): 0,
        ("size", "step"): 0,
        ("power", "skewed"): 0.25,
    }
    assert "| Design | default | and ok | surrogate index |" in output
    ours, index = (rates.loc["power", "skewed", name] for name in ("default", "surrogate_index"))
    error = (ours["rate"] * (1 - ours["rate"]) / 4) ** 0.5
    row = f"{ours['rate']:.3f} ± {error:.3f} | {ours['silent']:.3f} | {index['rate']:.3f} ± "
    assert f"| `skewed` | {row}" in output
    # The index nearly always rejects the null of `skewed`, so its power there means nothing.
    size, power = (line for line in output.splitlines() if line.startswith("| `skewed`"))
    assert size.endswith("** |")
    assert power.endswith("† |")
    assert imread(tmp_path / "tables.png").std() > 0.05


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
@pytest.mark.parametrize(
    ("failures", "entry"), [(1, "**0.750 ± 0.217** (1 failed)"), (4, "all failed")]
)
def test_failures_are_counted_and_shown(failures, entry, tmp_path, monkeypatch):
    pvalues = iter([None] * failures + [0.01] * 4)
    monkeypatch.setattr(methods, "surrogate_index_pvalue", lambda _: next(pvalues) + 0)
    chosen = "--designs", "step", "--methods", "surrogate_index"
    output = tables(tmp_path, *chosen, "--replicates", 4)
    assert f"| `step` | {entry} |" in output
    assert f"failed in {failures} tests of `step`, most often with TypeError" in output
    assert pd.read_csv(tmp_path / "rates.csv")["failed"].tolist() == [failures]


def test_a_bad_choice_of_designs_or_methods_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"one of linear, direct.*got 'steps'"):
        tables(tmp_path / "new", "--designs", "steps")
    with pytest.raises(InputError, match="surrogate_index, surrogacy, nothing; got 'index'"):
        tables(tmp_path / "new", "--methods", "index")
    with pytest.raises(InputError, match="add --study tables"):
        reproduce("--out", tmp_path / "new", "--designs", "step")
    assert not (tmp_path / "new").exists()
