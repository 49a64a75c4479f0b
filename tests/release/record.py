"""Write the fixtures, which only release 0.1 may do. From the root of the checkout:

old=$(mktemp -d) && git archive d8a273f cspcr_ppl | tar -x -C "$old"
JAX_ENABLE_X64=1 PYTHONPATH="$old:." python tests/release/record.py
"""

import json

import numpy as np
import pandas as pd

import cspcr_ppl as cs
from tests.release import programs, surface
from tests.release.programs import FIXTURES


def write_patients():
    rng = np.random.default_rng(10)
    late = np.arange(500) >= 300
    table = pd.DataFrame({"wave": np.where(late, "late", "early")})
    table["age"] = rng.normal(55 + 2 * late, 9).round()
    table["clinic"] = rng.choice(["east", "north", "west"], 500)
    table["dose"] = rng.binomial(1, 1 / (1 + np.exp((55 - table.age) / 15)))
    table["marker"] = rng.normal(0.6 * table.dose * late + table.age / 30).round(2)
    table["pain"] = rng.normal(table.marker + (table.clinic == "west")).round(2)
    table.to_csv(FIXTURES / "patients.csv", index=False)


def write_json(name, entries):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (FIXTURES / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    if cs.__version__ != "0.1.0":
        raise SystemExit(f"The fixtures must come from release 0.1.0, got {cs.__version__}.")
    write_patients()
    write_json("api.json", surface.describe())
    write_json("seeded.json", {name: run() for name, run in programs.PINNED.items()})
    for method in ("default", "algorithm2"):
        programs.one_call(method).to_json(FIXTURES / f"result-{method}.json")

    data = cs.Data.from_frame(programs.patients()[0], **programs.ROLES)
    model = programs.unfitted_model().fit(data, rng=17)
    posteriors = {role: cs.to_arviz(model, role) for role in "xv"}
    for role, posterior in posteriors.items():
        posterior.to_netcdf(FIXTURES / f"posterior-{role}.nc")
    loaded = programs.unfitted_model().with_posterior(**posteriors)
    write_json("posterior-density.json", {"log_prob": loaded.log_prob(data).tolist()})


if __name__ == "__main__":
    main()
