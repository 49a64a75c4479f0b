import re

from typer.testing import CliRunner

from cspcr_ppl.cli.main import app


def test_the_demo_shows_the_source_only_test_fooled_both_ways():
    run = CliRunner().invoke(app, ["demo", "--replicates", "50", "--seed", "7"])
    assert run.exit_code == 0, run.output
    assert "Verdict" in run.output and "95% interval" in run.output.split("Verdict")[0]
    found = re.findall(r"\d+% \((\d+)% to (\d+)%\)", run.output)
    theirs_null, ours_null, theirs_effect, ours_effect = ([int(n) for n in pair] for pair in found)
    assert theirs_null[0] > 5 >= ours_null[0]
    assert ours_effect[0] > 75 > theirs_effect[1]
