"""A replicate: one data set that a world draws, as the library holds it and as a user would."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import CovariateModel


@dataclass(frozen=True)
class Replicate:
    """All that the analyst has: labelled rows, any models, and any other rows."""

    data: Data
    source: CovariateModel | None = None
    target: CovariateModel | None = None
    source_rows: Data | None = None
    target_rows: Data | None = None
    target_outcomes: Data | None = None


class Tables(NamedTuple):
    """A design's replicate as a user would have it. The target's first rows may have Y."""

    source: pd.DataFrame
    target: pd.DataFrame
    roles: dict[str, Any]

    @staticmethod
    def of(replicate: Replicate) -> "Tables":
        """Each call makes new tables, so no method can alter what the next one sees."""
        source, target = replicate.data, replicate.target_rows
        assert target is not None
        z, v = list(source.schema.z.names), list(source.schema.v.names)
        source_table, target_table = (
            pd.DataFrame(np.hstack([rows.codes[role] for role in "zvx"]), columns=[*z, *v, "x"])
            for rows in (source, target)
        )
        if (known := replicate.target_outcomes) is not None:
            target_table["y"] = pd.Series(known.y)
        roles = {"x": "x", "y": "y", "z": z, "v": v}
        return Tables(source_table.assign(y=source.y), target_table, roles)
