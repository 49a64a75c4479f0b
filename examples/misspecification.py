"""Map the size of a test on declared models, and what its diagnostics catch, when they are wrong.

    python examples/misspecification.py --replicates 200 --out map

It prints Markdown tables. With --out it also writes rates.csv and misspecification.png.
Without --replicates it runs only ten, which shows the tables' form but no rate to rely on.
"""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

import numpyro
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

from cspcr_ppl import ShiftedCITest, models, studies

KINDS = ("nonlinearity", "confounder", "scale", "spread", "tails", "overlap")
FACTORS = {"z": "Z", "x": "X", "v": "V"}
STRENGTHS = {"mild": 0.25, "severe": 1.0}
FAMILIES = {"z": models.Gaussian(), "x": models.Linear(), "v": models.Linear()}
CURVED = ("none", "X: nonlinearity", "V: nonlinearity")

# What each analyst fits, their test's options, and their flaws if not all. The linear learner
# misses Y's square, and so cannot make up for a wrong model.
ANALYSTS = {
    "declared": ("", {}, None),
    "fitted": ("xv", {"weights": "surrogate"}, None),
    "linear": ("xv", {"weights": "surrogate", "learner": LinearRegression()}, CURVED),
}


def analysis(**options):
    return lambda source, target: ShiftedCITest(source, target, **options)


def null(fitted: str, **knobs: float) -> studies.Scenario:
    fit = {role: FAMILIES[role] for role in fitted}
    return studies.paper_scenario(n_nuisance=5, n_fit=1000, fit=fit, **knobs)


def scenarios(fitted: str) -> dict[tuple[str, str], studies.Scenario]:
    """Scenarios by flaw and strength."""
    found = {("none", "mild"): null(fitted)}
    for (role, factor), kind in itertools.product(FACTORS.items(), KINDS):
        # Where the target has moved, even the analyst who declares must learn where to.
        base = null(fitted + role if kind == "overlap" else fitted)
        for word in ["severe"] if role == "z" else STRENGTHS:
            found[f"{factor}: {kind}", word] = base.misspecified(kind, role, STRENGTHS[word])
    checked = replace(found["V: confounder", "severe"], n_target_outcomes=200)
    found["V: confounder, 200 target outcomes", "severe"] = checked
    found["Z shift 1, V sd 1", "severe"] = null(fitted, z_shift=1.0, v_sd=1.0)
    return found


def entry(row) -> str:
    size = f"{100 * row.rate:.1f}"
    size = f"**{size}**" if row.low > 0.05 else size
    text = f"{size}/{100 * row.flagged:.0f}/{100 * row.unreliable:.0f}/{100 * row.silent:.1f}"
    return f"{text} ({row.failed} failed)" if row.failed else text


def table(rates: pd.DataFrame, analysts: list[str]) -> str:
    columns = list(itertools.product(analysts, STRENGTHS))
    titles = [f"{analyst.capitalize()}, {strength}" for analyst, strength in columns]
    lines = [f"| Flaw | {' | '.join(titles)} |", "|---" + "|--:" * len(columns) + "|"]
    for flaw, rows in rates[rates["analyst"].isin(analysts)].groupby("flaw", sort=False):
        entries = {(row.analyst, row.strength): entry(row) for row in rows.itertuples()}
        lines.append(f"| {flaw} | {' | '.join(entries.get(column, '') for column in columns)} |")
    return "\n".join(lines)


def draw(rates: pd.DataFrame) -> Figure:
    figure, flaws = Figure(figsize=(9, 6.2), layout="constrained"), list(rates["flaw"].unique())
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, analyst in zip(panels, ("declared", "fitted"), strict=True):
        rows = rates[rates["analyst"] == analyst]
        place = rows["flaw"].map(flaws.index) + rows["strength"].map({"mild": -0.2, "severe": 0.2})
        ax.barh(place, rows["rate"], 0.36, color="#9ecae1", label="rejected, with a warning")
        ax.barh(place, rows["silent"], 0.36, color="#d55e00", label='rejected, verdict "ok"')
        ax.hlines(place, rows["low"], rows["high"], color="0.2", lw=0.7, label="95% interval")
        ax.axvline(0.05, color="0.3", linestyle=":", lw=1)
        ax.set(title=f"{analyst.capitalize()} models", xlabel="Size at level 0.05", xlim=(0, 1))
        ax.set(yticks=range(len(flaws)), yticklabels=flaws, ylim=(len(flaws) - 0.4, -0.6))
        ax.spines[["top", "right"]].set_visible(False)
    ax.legend(title="Upper bar mild, lower bar severe", frameon=False, loc="upper right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--out", type=Path, help="A folder for results, which a rerun extends.")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--score", choices=["sign"], help="In place of the default contrasts.")
    options = parser.parse_args()
    numpyro.enable_x64()

    frames = []
    for analyst, (fitted, choices, flaws) in ANALYSTS.items():
        cells = {k: s for k, s in scenarios(fitted).items() if flaws is None or k[0] in flaws}
        # A scenario's seeds come from its name, so no two cells of the map share any.
        result = studies.run_study(
            {", ".join((analyst, *key)): scenario for key, scenario in cells.items()},
            {analyst: analysis(**choices, score=options.score)},
            replicates=options.replicates,
            rng=options.seed,
            common_seeds=False,
            n_jobs=options.jobs,
            checkpoint=options.out and options.out / analyst,
        )
        names = pd.DataFrame(list(cells), columns=["flaw", "strength"]).assign(analyst=analyst)
        frames.append(names.join(result.rates().drop(columns=["scenario", "method"])))
    rates = pd.concat(frames, ignore_index=True)
    print("Each entry is size/flagged/unreliable/silent, in percent.\n")
    for analysts in (["declared", "fitted"], ["linear"]):
        print(f"{table(rates, analysts)}\n")
    errors = [100 * (rate * (1 - rate) / options.replicates) ** 0.5 for rate in (0.05, 0.5)]
    print(
        f"With {options.replicates} replicates a cell, the standard error is {errors[0]:.1f} "
        f"points near 5% and at most {errors[1]:.1f}."
    )
    if options.out:
        rates.to_csv(options.out / "rates.csv", index=False)
        draw(rates).savefig(options.out / "misspecification.png", dpi=90)


if __name__ == "__main__":
    main()
