"""From the first pass over the blocks to a row for each."""

from functools import partial

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.blocks import Block
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.loci import (
    PROMISING,
    Arrays,
    BlockRuns,
    log_pvalues,
    second_pass,
    with_signals,
)
from cspcr_ppl.runtime.checkpoints import run_pieces


def finish_loci(
    blocks: list[Block],
    pieces: list[Arrays],
    dosages: Dosages,
    cohort: Cohort,
    *,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Each block's estimates and `log_p`, with its ends, its lead and its signal's ends as rows."""
    joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    signals = pd.Series(joined.pop("strength"), joined.pop("signal").astype(int))
    first, last = np.array([block.rows[[0, -1]] for block in blocks]).T
    counts = np.array([block.usable.sum() for block in blocks])
    table = pd.DataFrame(joined).assign(first=first, last=last, low=first, high=last, count=counts)
    table = table.reindex(columns=[*table, "ess", "far", "people"])

    promising = np.flatnonzero(log_pvalues(table["z"].to_numpy(), counts) < np.log(PROMISING))
    room = min(cohort.spare_people().values()) // 10
    tested = run_pieces(
        partial(second_pass, cohort),
        BlockRuns(with_signals(blocks, promising, signals, room), dosages, together=False),
        identity="",
        n_jobs=n_jobs,
        progress=progress,
        description="Narrowing the loci",
        uses_jax=False,
    )
    if tested:
        estimates = pd.concat(map(pd.DataFrame, tested.values())).set_axis(promising)
        table.loc[promising, list(estimates)] = estimates
    # A block that the variants beside it determine has no test.
    z = table["z"].where(np.isfinite(table["error"])).to_numpy()
    return table.assign(log_p=log_pvalues(z, counts)).astype({"lead": int})
