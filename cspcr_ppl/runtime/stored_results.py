"""`read_checkpoint`: what a study or a scan stored, as a frame."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.runtime.errors import ReliabilityWarning
from cspcr_ppl.runtime.old_checkpoints import read_old
from cspcr_ppl.runtime.store import Arrays, file_name, piece_files, read_manifest, read_pieces

# A piece's key is None where it cannot be recovered.
Pieces = list[tuple[str | None, Arrays]]

_STUDY_COLUMNS = ["pvalue", "verdict", "findings", "ess", "error"]


def read_checkpoint(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Return what a study, a screen or a scan stored, finished or not, from release 0.1 or later.

    The folder is never changed.

    Parameters
    ----------
    folder : path
        The `checkpoint` of a study, a screen or a scan.

    Returns
    -------
    DataFrame
        For a study, the finished rows of its `pvalues`, in their order, for the most replicates
        that any call has asked for. A knob's value that is not a number, text or a tuple appears
        as its name. Release 0.1 stored no labels or seeds, so its cells are numbered instead: by
        `group`, for cells with the same true source, and by `cell` within it, both in the order in
        which the study met them.

        For a screen, the finished rows of its `table`, without the q-values, which need them all.

        For a scan, a row for each cluster's tested variant: its `CHROM`, `POS`, `ID`, `REF`, `ALT`,
        `BETA` and `SE`, which release 0.1 did not store; its `P`; its `block`, and its `row` among
        the scan's variants, or before release 0.3 in that block; its estimates, such as `z`, with
        `effect` and `error` in sds of a continuous trait; and the rows that were `added` to Z.

        `attrs["damaged"]` names the files that could not be used. `attrs["missing"]` counts the
        pieces still to run, and is None for release 0.1, which did not store their number.

    Raises
    ------
    InputError
        If the folder is not a checkpoint, or its `checkpoint.json` is damaged.

    Warns
    -----
    ReliabilityWarning
        If a piece is damaged. Its rows are left out.

    Examples
    --------
    >>> import tempfile
    >>> from cspcr_ppl import studies
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scenario = studies.paper_scenario(n=100, n_nuisance=0)
    ...     study = studies.run_study(scenario, "is", replicates=2, rng=0, checkpoint=folder)
    ...     read_checkpoint(folder).equals(study.pvalues)
    True
    """
    folder = Path(folder)
    # Listing the files first keeps a piece that a live run adds meanwhile from seeming damaged.
    files, manifest = piece_files(folder), read_manifest(folder)
    pieces: Pieces
    if manifest["version"] == 1:
        kind, by_file, keys = read_old(folder, manifest)
        pieces = [(keys.get(name), arrays) for name, arrays in by_file.items()]
        sound, missing = set(by_file), None
    else:
        kind, by_key = manifest["kind"], read_pieces(folder, manifest)
        pieces = list(by_key.items())
        sound, missing = set(map(file_name, by_key)), len(manifest["keys"]) - len(by_key)

    if kind == "scan":
        frame = _scan_frame(pieces)
    elif kind == "screen":
        frames = [pd.DataFrame(arrays) for _, arrays in pieces]
        frame = pd.concat(frames or [pd.DataFrame(columns=["name", "pvalue"])], ignore_index=True)
    elif kind != "study":
        frame = pd.DataFrame([{"piece": key, **arrays} for key, arrays in pieces])
    elif manifest["version"] == 1:
        frame = _numbered_study(pieces)
    else:
        frame = _labelled_study(_numbered_study(pieces), manifest["cells"])

    damaged = [name for name in files if name not in sound]
    frame.attrs = {"damaged": damaged, "missing": missing}
    if damaged:
        warnings.warn(
            f"{len(damaged)} of the {len(files)} pieces in {folder} are damaged or belong to "
            f"another run, such as {damaged[0]}, and their rows are left out. The frame's "
            "attrs['damaged'] names them all.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return frame


def _numbered_study(pieces: Pieces) -> pd.DataFrame:
    """A piece's key starts "group:first replicate", and its arrays are (replicates, cells)."""
    places, frames = ["group", "cell", "replicate"], []
    for key, arrays in pieces:
        group, start = map(int, key.split(":")[:2]) if key else (np.nan, np.nan)
        rows, cells = np.indices(arrays["pvalue"].shape).reshape(2, -1)
        columns = {name: array.ravel() for name, array in arrays.items()}
        frames.append(
            pd.DataFrame({"group": group, "cell": cells, "replicate": start + rows, **columns})
        )
    if not frames:
        return pd.DataFrame(columns=places + _STUDY_COLUMNS)
    return pd.concat(frames).sort_values(places, ignore_index=True)


def _labelled_study(numbered: pd.DataFrame, cells: list[dict[str, Any]]) -> pd.DataFrame:
    """Each of `cells` has its `labels` and the `place` of its rows, which equal cells share."""
    if numbered.empty:
        return pd.DataFrame(columns=[*cells[0]["labels"], "replicate", "seed", *_STUDY_COLUMNS])
    positions, frames = numbered.groupby(["group", "cell"]).indices, []
    for cell in cells:
        if tuple(cell["place"]) in positions:
            rows = numbered.iloc[positions[tuple(cell["place"])]].reset_index(drop=True)
            labels = {name: [_tupled(value)] * len(rows) for name, value in cell["labels"].items()}
            frames.append(pd.DataFrame(labels).join(rows.drop(columns=["group", "cell"])))
    return pd.concat(frames, ignore_index=True)


def _tupled(label: Any) -> Any:
    """JSON holds a tuple as a list."""
    return tuple(map(_tupled, label)) if isinstance(label, list) else label


def _scan_frame(pieces: Pieces) -> pd.DataFrame:
    """A piece's key is its block's number, and its arrays have one value for each tested variant.

    The exceptions are `added`, and those with a space in their names, which are of the loci.
    """
    frames = []
    for key, arrays in pieces:
        if "added" not in arrays:  # It is a first pass over loci, and holds no finished test.
            continue
        names = [name for name in arrays if name != "added" and " " not in name]
        block = pd.DataFrame({name: arrays[name] for name in names})
        added = [tuple(arrays["added"].tolist())] * len(block)
        frames.append(block.assign(block=int(key) if key else np.nan, added=added))
    if not frames:
        return pd.DataFrame(columns=["P", "block", "row", "z"])
    frame = pd.concat(frames).sort_values(["block", "row"], ignore_index=True)
    if "POS" in frame:  # A member that was tested for its cluster may lie beyond its block.
        chromosomes, _ = pd.factorize(frame["CHROM"])
        frame = frame.iloc[np.lexsort((frame["POS"].abs(), chromosomes))].reset_index(drop=True)
    log_p = np.log(2) + special.log_ndtr(-np.abs(frame["z"]))
    frame["P"] = np.exp(log_p).clip(np.finfo(float).tiny, 1)
    first = [name for name in frame if name.isupper()] + ["block", "row"]
    return frame[first + [name for name in frame if name not in first]]
