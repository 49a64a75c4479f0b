"""Print how far each seeded value of release 0.2 has moved.

`JAX_ENABLE_X64=1 python -m tests.release.moves "from rows"` runs only the pins with those words.
With `--record` in their place, it also stores the values that differ, for the tests to hold.
"""

import json
import sys

import numpy as np
import pandas as pd
from scipy import special

from tests.release.releases import RELEASES, recorded


def moves(before, now):
    """The largest changes: of the p-value as a z-score, and of the effect and its se in old ses."""
    z_before, z_now = (special.ndtri(np.array(side["pvalue"]) / 2) for side in (before, now))
    worst = np.abs(z_now - z_before).argmax()
    row = {"p before": before["pvalue"][worst], "p now": now["pvalue"][worst]}
    row["z"] = abs(z_now - z_before)[worst]
    if before.get("se"):
        for name in ("estimate", "se"):
            row[name] = np.max(np.abs(np.subtract(now[name], before[name])) / before["se"])
    return row


def differences(before, now):
    return {k: now[k] for k in before if not np.allclose(now[k], before[k], rtol=1e-5, atol=0)}


if __name__ == "__main__":
    release, words = RELEASES["0.2"], " ".join(sys.argv[1:]).removeprefix("--record")
    released = {k: values for k, values in recorded(release, "seeded").items() if words in k}
    today = {name: release.PINNED[name]() for name in released}
    rows = {name: moves(released[name], today[name]) for name in released}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format, na_rep=""))
    if sys.argv[1:] == ["--record"]:
        changed = {name: differences(released[name], today[name]) for name in released}
        lines = [
            f" {json.dumps(k)}: {json.dumps(values)}" for k, values in changed.items() if values
        ]
        (release.FIXTURES / "moved.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
