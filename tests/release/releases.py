"""The releases that are pinned, and how their fixtures are read.

A release is a module of programs that use only its public names, and a folder of what its own
code made of them. `record.py` fills the folder. The module has:

VERSION, COMMIT, FIXTURES
    Its number, its commit and that folder.
write_patients, fitting_data, returned
    Its table, the rows that its posteriors were fitted to, and its objects without a public class.
PINNED, RESULTS, POSTERIORS, CHECKPOINTS
    By name, the programs behind its seeded values and each kind of stored file.
"""

import json

import xarray as xr

from tests.release import programs_0_1, programs_0_2

RELEASES = {release.VERSION: release for release in (programs_0_1, programs_0_2)}


def recorded(release, name):
    return json.loads((release.FIXTURES / f"{name}.json").read_text())


def load_model(release, name, folder):
    unfitted, roles = release.POSTERIORS[name]
    files = {role: folder / f"{name}-{role}.nc" for role in roles}
    posteriors = {role: xr.load_dataset(path, group="posterior") for role, path in files.items()}
    return unfitted().with_posterior(**posteriors)


def columns_of(table):
    """A frame as JSON holds it. NaN becomes None, which equals itself."""
    columns = table.astype(object).where(table.notna(), None).to_dict("list")
    return json.loads(json.dumps(columns, default=lambda array: array.tolist()))
