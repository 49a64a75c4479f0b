import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from cspcr_ppl.diagnostics.arviz_bridge import mixing, pareto_k


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9, 1.5])
def test_pareto_k_of_a_known_tail(k):
    weights = stats.genpareto.rvs(k, size=200_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(k, abs=0.15)


@pytest.mark.parametrize("values", [[0.0], [0.0, -np.inf], [-1.0, 0.3, 2.0], [0.0, 1e-12, 3e-13]])
def test_few_valued_weights_have_no_tail(values):
    assert pareto_k(np.random.default_rng(0).choice(values, 500)) is None


def test_mixing_tells_good_chains_from_stuck_ones():
    draws = np.random.default_rng(0).normal(size=(4, 300, 2))
    rhat, ess = mixing({"a": draws, "levels": np.ones((4, 300))})
    assert rhat < 1.02 and ess > 800
    rhat, ess = mixing({"a": draws + np.arange(4)[:, None, None]})
    assert rhat > 1.3 and ess < 30
    assert mixing({"a": draws[:1].cumsum(axis=1)})[1] < 30


WITHOUT_A_HOME = """
import os
import numpy as np
from cspcr_ppl.diagnostics.arviz_bridge import pareto_k

before = dict(os.environ)
print(pareto_k(np.random.default_rng(0).exponential(0.5, 50_000)))
from matplotlib.figure import Figure

Figure().subplots().set_title("A plot needs the cache of fonts.").figure.savefig("plot.png")
assert dict(os.environ) == before, dict(os.environ).items() ^ before.items()
"""


def test_a_home_that_cannot_be_written_neither_stops_a_run_nor_changes_the_environment(tmp_path):
    # Nobody can make a folder within a file, whereas the superuser ignores permissions.
    (home := tmp_path / "home").touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPLCONFIGDIR"))}
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_HOME],
        env=kept | {"HOME": str(home)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(0.5, abs=0.15)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
