"""Every simulation in the paper, as figures and a table of rates."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cspcr_ppl.models.regression.families import ElasticNet, Linear
from cspcr_ppl.runtime.files import atomic_path
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.runtime.writing import write_csv
from cspcr_ppl.studies.cells import Cell, series_of
from cspcr_ppl.studies.methods import TITLES, BuiltInOnModels
from cspcr_ppl.studies.paper import paper_scenario
from cspcr_ppl.studies.plots import plot_rates
from cspcr_ppl.studies.reports import markdown, prepare_folder, standard_error
from cspcr_ppl.studies.result import StudyResult
from cspcr_ppl.studies.running import run_cells
from cspcr_ppl.studies.scenario import world_of

_NULL = {"a_source": 1, "a_target": 0, "beta": 1}
_ALTERNATIVE = {"a_source": 0, "a_target": 2, "beta": 2}
_N_FIT = 1000
_COMPARED = ("is", "algorithm1", "algorithm2", "default")
_EXACT = "algorithm1_exact"  # with the true density ratio
_LABELS = (2, 3, 5, 10, 15, 20)
_SYMBOLS = {"beta": "β", "gamma": "γ", "theta": "θ"}
_AXES = {
    "n_e": "Unlabelled rows, n_e",
    "beta": "Indirect effect β",
    "gamma": "Direct effect γ",
    "theta": "Nonlinear share θ",
    "L": "Number of labels L",
}


@dataclass(frozen=True)
class _Figure:
    title: str
    fixed: dict[str, Any]
    knob: str
    values: tuple[float, ...]
    methods: tuple[str, ...] = _COMPARED


FIGURES = {
    "pcr_size": _Figure(
        "Size of the source-only test",
        _NULL,
        "beta",
        (0, 1, 2, 3),
        ("pcr", "algorithm1", "default"),
    ),
    "size_n_e": _Figure("Size against the rows fitted", _NULL, "n_e", (100, 400, 1000, 2000)),
    "size_beta": _Figure("Size against the indirect effect", _NULL, "beta", (0, 1, 2, 3)),
    "power_beta": _Figure("Power through V", _ALTERNATIVE, "beta", (0, 0.5, 1, 1.4, 2)),
    "power_gamma": _Figure("Power with a direct effect", _ALTERNATIVE, "gamma", (0, 0.5, 1, 2)),
    "power_theta": _Figure("Power with a curved V", _ALTERNATIVE, "theta", (0, 0.5, 0.75, 1)),
    "size_L": _Figure("Size against the labels", _NULL, "L", _LABELS, (_EXACT, "algorithm1")),
    "power_L": _Figure("Power against the labels", _ALTERNATIVE, "L", _LABELS),
}
_OVERVIEW = ("pcr_size", "size_n_e", "power_beta", "power_theta")

# The paper has no such figure. It shows which differences from its rates are due to the fit of V.
_TRUE_RATIO, _TRUE_RATIO_TITLE = "true_ratio", "Rates with the true models"
_TRUE_RATIO_SETTINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "beta=1.4": ("β = 1.4", _ALTERNATIVE | {"beta": 1.4}),
    "gamma=1": ("γ = 1", _ALTERNATIVE | {"gamma": 1}),
    "a_target=0": ("Null", _NULL),
    "z_shift=1": ("Null, the text's values", _NULL | {"z_shift": 1, "v_sd": 1}),
}
PICTURES = (*FIGURES, _TRUE_RATIO)


def _series(knobs: dict[str, Any]) -> int:
    """Each setting has its own seeds, and keeps them in every figure that shows it.

    L and the way in which V is fitted belong to a method, so those cells share the setting's rows.
    """
    return series_of({"gamma": 0, "theta": 0, "n_e": _N_FIT} | knobs)


def _cells() -> Iterator[Cell]:
    for name, figure in FIGURES.items():
        for value in figure.values:
            knobs: dict[str, Any] = {"n_e": _N_FIT, "L": 3} | figure.fixed | {figure.knob: value}
            n_labels = knobs.pop("L")
            series = _series(knobs)
            n_fit = knobs.pop("n_e")
            for method in figure.methods:
                # The default test needs a posterior, which the paper's elastic net does not give.
                fit = {"v": Linear() if method == "default" else ElasticNet()}
                analyst: dict[str, Any] = {} if method == _EXACT else {"n_fit": n_fit, "fit": fit}
                yield Cell(
                    {"figure": name, "setting": f"{figure.knob}={value:g}", "method": method},
                    world_of(paper_scenario(**knobs, **analyst)),
                    BuiltInOnModels(method.removesuffix("_exact"), n_labels),
                    series,
                )
    for setting, (_, knobs) in _TRUE_RATIO_SETTINGS.items():
        for method in _COMPARED:
            labels = {"figure": _TRUE_RATIO, "setting": setting, "method": f"{method}_exact"}
            world = world_of(paper_scenario(**knobs))
            yield Cell(labels, world, BuiltInOnModels(method), _series(knobs))


def reproduce(
    out: str | os.PathLike[str],
    *,
    replicates: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: Progress = True,
) -> StudyResult:
    """Write `rates.csv`, `pvalues.csv` and a PNG file for each figure into the folder `out`."""
    out = Path(out)
    prepare_folder(out, ["rates.csv", "pvalues.csv", *(f"{name}.png" for name in PICTURES)])
    frame, seed = run_cells(
        list(_cells()),
        replicates=replicates,
        rng=seed,
        diagnostics=False,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        progress=progress,
    )
    result = StudyResult(frame, seed)
    rates = result.rates()
    table = rates[["figure", "setting", "method", "rate", "low", "high"]]
    write_csv(table, out / "rates.csv", float_format="%.5g")
    tests = frame.drop(columns=["verdict", "findings", "ess"])
    write_csv(tests, out / "pvalues.csv")
    for name in PICTURES:
        with atomic_path(out / f"{name}.png") as scratch:
            draw_figure(name, rates).figure.savefig(scratch, dpi=150)
    return result


def draw_figure(name: str, rates: pd.DataFrame, ax: Any = None) -> Any:
    own = rates[rates["figure"] == name]
    if name == _TRUE_RATIO:
        methods = own["method"].str.removesuffix("_exact")
        own = own.assign(setting=own["setting"].map(_true_ratio_name), method=methods)
        ax = plot_rates(own, ["setting", "method"], "setting", 0.05, ax)
        ax.set(title=_TRUE_RATIO_TITLE, xlabel="")
    else:
        figure = FIGURES[name]
        own = own.assign(value=own["setting"].str.partition("=")[2].astype(float))
        own = own.replace({"method": {_EXACT: _method_title(_EXACT)}})
        ax = plot_rates(own, ["value", "method"], "value", 0.05, ax)
        ax.set(title=figure.title, xlabel=_AXES[figure.knob])
        ax.set_xticks(figure.values, [f"{value:g}" for value in figure.values])
    ax.get_legend().set(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def draw_overview(result: StudyResult) -> Figure:
    """Two figures of size and two of power, in one picture."""
    figure, rates = Figure(figsize=(10.5, 6.6), layout="constrained"), result.rates()
    for name, ax in zip(_OVERVIEW, figure.subplots(2, 2).flat, strict=True):
        draw_figure(name, rates, ax)
    return figure


def describe(result: StudyResult) -> str:
    """Each figure's rates as a Markdown table."""
    rates, blocks = result.rates(), []
    for name, own in rates.groupby("figure", sort=False):
        table = own.pivot_table("rate", "setting", "method", sort=False, dropna=False)
        exact = name == _TRUE_RATIO
        rows = [
            [(_true_ratio_name if exact else _setting_name)(setting), *map("{:.3f}".format, row)]
            for setting, row in table.iterrows()
        ]
        title = _TRUE_RATIO_TITLE if exact else FIGURES[name].title
        header = ["Setting", *map(_method_title, table.columns)]
        blocks.append(f"{title} (`{name}`)\n\n{markdown(header, rows)}")
    total, failed = rates["replicates"].iloc[0], rates["failed"].sum()
    usual, largest = standard_error(0.05, total), standard_error(0.5, total)
    blocks.append(
        f"Rejections at level 0.05 in {total} replicates. The standard error is "
        f"{usual:.3f} near 0.05 and at most {largest:.3f}. "
        + (f"{failed} tests failed; pvalues.csv has the errors." if failed else "No test failed.")
    )
    return "\n\n".join(blocks)


def _method_title(method: str) -> str:
    return TITLES.get(method) or f"{TITLES[method.removesuffix('_exact')]}, true ratio"


def _setting_name(setting: str) -> str:
    knob, _, value = setting.partition("=")
    return f"{_SYMBOLS.get(knob, knob)} = {value}"


def _true_ratio_name(setting: str) -> str:
    return _TRUE_RATIO_SETTINGS[setting][0]
