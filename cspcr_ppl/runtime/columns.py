"""What the readers of files and the cleaners of frames both know about a column."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def value_labels(frame: pd.DataFrame, name: Any) -> Mapping[str, str]:
    """The labels that a column had in its file, if `read_table` kept any."""
    by_name = frame.attrs.get("value_labels")
    labels = by_name.get(name) if isinstance(by_name, Mapping) else None
    return labels if isinstance(labels, Mapping) else {}
