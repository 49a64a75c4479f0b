import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from cspcr_ppl import InputError
from cspcr_ppl.cli.main import app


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
