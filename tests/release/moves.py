"""Print how far each seeded value of release 0.2 has moved.

`JAX_ENABLE_X64=1 python -m tests.release.moves "from rows"` runs only the pins with those words.
"""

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


if __name__ == "__main__":
    release, words = RELEASES["0.2"], " ".join(sys.argv[1:])
    rows = {
        name: moves(before, release.PINNED[name]())
        for name, before in recorded(release, "seeded").items()
        if words in name
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format, na_rep=""))
