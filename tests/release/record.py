"""Write a release's fixtures with that release's own code: `python -m tests.release.record 0.2`."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cspcr_ppl as cs
from tests.release import surface
from tests.release.releases import RELEASES, columns_of, load_model
from tests.support import ROOT


def write_json(release, name, entries):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (release.FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(release):
    release.write_patients()
    write_json(release, "api", surface.describe(release))
    write_json(release, "seeded", {name: run() for name, run in release.PINNED.items()})
    for name, run in release.RESULTS.items():
        run().to_json(release.FIXTURES / f"result-{name}.json")

    data = release.fitting_data()
    for name, (unfitted, roles) in release.POSTERIORS.items():
        model = unfitted().fit(data, rng=17)
        for role in roles:
            cs.to_arviz(model, role).to_netcdf(release.FIXTURES / f"{name}-{role}.nc")
        loaded = load_model(release, name, release.FIXTURES)
        write_json(release, f"{name}-density", {"log_prob": loaded.log_prob(data).tolist()})

    for name, run in release.CHECKPOINTS.items():
        folder = release.FIXTURES / f"checkpoint-{name}"
        shutil.rmtree(folder, ignore_errors=True)
        run(folder)
        write_json(release, folder.name, columns_of(cs.read_checkpoint(folder)))


def record_with_its_own_code(release):
    """Unpack the release, and run this module again with it first on the path."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.zip"
        subprocess.run(
            ["git", "archive", "-o", archive, release.COMMIT, "cspcr_ppl"], cwd=ROOT, check=True
        )
        shutil.unpack_archive(archive, folder)
        subprocess.run(
            [sys.executable, "-m", "tests.release.record", release.VERSION, folder],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_X64": "1"},
            check=True,
        )


if __name__ == "__main__":
    version, *unpacked = sys.argv[1:]
    if not unpacked:
        record_with_its_own_code(RELEASES[version])
    elif Path(cs.__file__).parents[1].samefile(unpacked[0]):
        record(RELEASES[version])
    else:
        raise SystemExit(f"The fixtures must come from release {version}, not {cs.__file__}.")
