"""A test's options: checked and settled here, before any work, and never changed after."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cspcr_ppl.learners.formulas import TermChoice, Terms, read_terms
from cspcr_ppl.results.notes import Note, Unused, rows_for_target_note, unused_option_note
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.limits import ASSUMPTIONS
from cspcr_ppl.runtime.spelling import level_name
from cspcr_ppl.stats.arms import AVERAGES
from cspcr_ppl.stats.labels import Labelling

# These options need the target's rows, unless they have these values.
OF_ROWS = {
    "assume": "same_outcome",
    "average": "overlap",
    "baseline": None,
    "by": None,
    "detect": "mean",
}
_RANKS = {"score": None, "n_labels": 3, "label_size": 20, "alpha": 0.05}
_WEIGHED = _RANKS | {"z_ratio": None}
# Each method's own options with their defaults, and the weights that it knows by name.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "default": _WEIGHED | {"control_variate": "learned", "learner": None, "repeats": 1} | OF_ROWS,
    "algorithm1": _WEIGHED | {"control_variate": None},
    "algorithm2": _WEIGHED | {"control_variate": None},
    "is": _WEIGHED,
    "pcr": _RANKS,
}
_ONLY_WITH_SAME_OUTCOME = {
    "event": "Use an outcome that is known in full, such as survival to a set time.",
    "missing": "Use missing='drop'.",
    "sites": "The sites check the default assumption, so leave out one of the two.",
}
_WEIGHTS = {"default": ("overlap", "full", "surrogate"), "pcr": ("none",)}


@dataclass(frozen=True, eq=False)
class Options:
    """All that steers a test, apart from its models and its seed.

    `families` says that the one call chooses the models, which then follow `terms` too. `notes`
    tell the user of each option that the rows overruled. A study records no effects, so it is
    `verdict_only`, which leaves out those that the verdict does not need.
    """

    method: str
    reference: str
    weights: str | Callable[..., Any]
    terms: TermChoice
    score: str | Callable[..., Any] | None
    control_variate: str | Callable[..., Any] | None
    z_ratio: Callable[..., Any] | None
    learner: Any
    repeats: int
    labelling: Labelling
    alpha: float
    assume: str
    average: str
    baseline: Any
    by: str | None
    detect: str
    families: bool = False
    verdict_only: bool = False
    notes: tuple[Note, ...] = field(default=(), compare=False)

    @property
    def of_rows(self) -> dict[str, Any]:
        return of_rows(vars(self))

    def described(self) -> dict[str, Any]:
        """As a result records them."""
        record = {
            "weights": self.weights if isinstance(self.weights, str) else "custom",
            "z_ratio": _name_of(self.z_ratio),
            "score": _name_of(self.score) or "default",
            "n_labels": self.labelling.n_labels,
            "label_size": self.labelling.label_size,
        }
        if self.method == "algorithm2":
            record["control_variate"] = _name_of(self.control_variate) or "V's label"
        if self.method == "default":
            record |= {name: level_name(value) for name, value in self.of_rows.items()}
            record["reference"] = self.reference
            if self.reference == "rows":
                record["terms"] = str(self.terms)
            record["control_variate"] = _name_of(self.control_variate)
            record |= {"learner": _name_of(self.learner) or "default", "repeats": self.repeats}
        return record

    def all_notes(self) -> list[Note]:
        """With one for each option that was given and that nothing in this test reads."""
        notes, searches = list(self.notes), self.method == "default"
        if self.reference == "models" and not self.families and self.terms.search != searches:
            notes.append(unused_option_note("terms", Unused.MODELS_ARE_DECLARED))
        if self.reference == "rows" and self.learner is None and self.repeats > 1:
            notes.append(unused_option_note("repeats", Unused.NO_LEARNER))
        return notes


def read_options(
    method: str, weights: Any, reference: str, terms: Terms, given: Mapping[str, Any]
) -> Options:
    """Check each option, and that they go together. `given` has the method's own."""
    _check_names(method, given)
    values: dict[str, Any] = {
        "z_ratio": None,
        "control_variate": None,
        "learner": None,
        "repeats": 1,
    } | OF_ROWS
    values |= _DEFAULTS[method] | dict(given)
    score, control, z_ratio = values["score"], values["control_variate"], values["z_ratio"]
    choice, default = read_terms(terms), method == "default"

    _check_choice("weights", weights, _WEIGHTS.get(method, ("full",)), method, or_function=True)
    _check_choice("reference", reference, ("models", "rows") if default else ("models",), method)
    _check_choice("score", score, ("sign", None) if default else (None,), method, or_function=True)
    if default:
        _check_choice("control_variate", control, ("learned", None), method, or_function=True)
    elif control is not None and not (method == "algorithm2" and callable(control)):
        raise InputError("control_variate must be a function of (x, z, v), with enhanced=True.")
    if z_ratio is not None and not (callable(z_ratio) and weights in ("full", "overlap")):
        raise InputError(
            "z_ratio must be a function of z, and goes only with weights='full' or 'overlap'."
        )
    _check_learner(values["learner"])
    _check_numbers(**{k: values[k] for k in ("repeats", "n_labels", "label_size", "alpha")})

    _check_choice("assume", values["assume"], ASSUMPTIONS, method)
    if values["assume"] != "same_outcome":
        _check_assumption(values, weights)
    _check_choice("average", values["average"], AVERAGES, method)
    _check_choice("detect", values["detect"], ("mean", "any"), method)
    for name in of_rows(values):
        if _needs_models(values):
            raise InputError(f"`{name}` cannot go with a score, a control_variate or a z_ratio.")
        reference = "rows"
    if reference == "rows" and _needs_models(values):
        raise InputError(
            "score, control_variate and z_ratio rest on the declared models, so they need "
            "reference='models'."
        )
    if choice.formulas and not default:
        raise InputError(f"Method {method!r} takes no terms of your own; add them to Z as columns.")
    if choice.formulas and reference == "models":
        raise InputError(
            "Terms of your own need reference='rows'. With reference='models', add them to Z as "
            "columns or write them into the models."
        )
    if default and score is None and callable(control):  # Such a control is one for labels.
        score = "sign"
    labelling = Labelling(int(values["n_labels"]), int(values["label_size"]))
    rest = values["learner"], int(values["repeats"]), labelling, values["alpha"]
    more = {name: values[name] for name in OF_ROWS}
    return Options(method, reference, weights, choice, score, control, z_ratio, *rest, **more)


def table_options(
    method: str,
    weights: str | None,
    reference: str | None,
    terms: Terms | None,
    given: Mapping[str, Any],
    own_models: bool = False,
    plain_rows: bool = True,
) -> Options:
    """Those of the one call and the screen, where each None is a default that the others decide.

    `plain_rows` says that no clusters, survey weights or filling of gaps were asked for.
    """
    _check_names(method, given)
    named, default = _WEIGHTS.get(method, ("full",)), method == "default"
    for name, value in of_rows(given).items():
        if reference == "models":
            raise InputError(f"{name}={value!r} uses the target's rows, so leave out `reference`.")
        reference = "rows"
    if reference is None:
        modelled = not default or (own_models and plain_rows) or _needs_models(given)
        reference = "models" if modelled else "rows"
    if weights is None:
        weights = named[0]
        if default and reference == "models":
            weights = "surrogate" if given.get("z_ratio") is None else "full"
    _check_choice("weights", weights, named, method)
    if terms is None:
        terms = "auto" if default and (own_models or given.get("score") != "sign") else "linear"
    return replace(read_options(method, weights, reference, terms, given), families=not own_models)


def for_sampling(
    options: Options, roles: Sequence[str], has_target_rows: bool, source_is_fitted: bool
) -> Options:
    """The options that honour rows with these `roles`, such as "cluster"; or a refusal."""
    for role in filter(
        _ONLY_WITH_SAME_OUTCOME.get, roles if options.assume != "same_outcome" else []
    ):
        advice = _ONLY_WITH_SAME_OUTCOME[role]
        raise InputError(f"assume={options.assume!r} cannot go with `{role}`. {advice}")
    for name in options.of_rows if "sites" in roles else ():
        raise InputError(f"`sites` cannot go with `{name}`. Give only one of the two.")
    if options.detect == "any" and "event" in roles:
        raise InputError(
            "detect='any' cannot go with `event`, since a censored time's stand-in has only its "
            "mean. Leave out `detect`, and compare several values of `horizon`."
        )
    if {"sites", "cluster"} <= set(roles):
        raise InputError(
            "`sites` cannot go with `cluster`. A site's error is judged "
            "as if its rows were independent, so give only one of the two."
        )
    if not roles or options.reference == "rows":
        return options
    if options.method != "default":
        raise InputError(
            f"Method {options.method!r} takes rows as independent, equal and fully seen, so it "
            f"cannot honour `{roles[0]}`. Use the default test."
        )
    if options.score is not None:
        raise InputError(
            f"Only the default score and control variate can honour `{roles[0]}`. Leave out "
            "`score` and `control_variate`."
        )
    if set(roles) == {"event"}:
        return options
    if has_target_rows:  # A posterior allows for none of the other roles, but the rows' sums do.
        given = {
            "z_ratio": options.z_ratio is not None,
            "control_variate": options.control_variate is None,
        }
        unused = [unused_option_note(k, Unused.ROWS_STAND_FOR_TARGET) for k in given if given[k]]
        notes = (rows_for_target_note(), *unused)
        return replace(
            options, reference="rows", z_ratio=None, control_variate="learned", notes=notes
        )
    if source_is_fitted:
        raise InputError(
            f"The source's model was fitted without regard to `{roles[0]}`, so its posterior is "
            "wrong. Pass the target's rows as run(..., target_data=), or give the model a "
            "posterior of your own with `with_posterior`."
        )
    return options


def of_rows(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are in use and need the target's rows."""
    for name in (name for name in OF_ROWS if np.ndim(given.get(name, ""))):
        raise InputError(f"{name} must be one value, got {given[name]!r}.")
    return {name: given[name] for name, usual in OF_ROWS.items() if given.get(name, usual) != usual}


def _check_assumption(values: Mapping[str, Any], weights: Any) -> None:
    """The options that would bring back a model of the source, or its X."""
    assume = values["assume"]
    refused = {
        "score": values["score"] is not None,
        "z_ratio": values["z_ratio"] is not None,
        "control_variate": values["control_variate"] != "learned",
        "weights": callable(weights),
        "learner": assume == "surrogacy" and values["learner"] is not None,
    }
    for name in filter(refused.get, refused):
        raise InputError(f"assume={assume!r} cannot go with that `{name}`. Leave it out.")


def _needs_models(given: Mapping[str, Any]) -> bool:
    """Whether any option is one that only `reference="models"` has."""
    chosen = given.get("score") is not None or given.get("z_ratio") is not None
    return chosen or given.get("control_variate", "learned") != "learned"


def _check_names(method: Any, given: Mapping[str, Any]) -> None:
    if method not in tuple(_DEFAULTS):
        raise InputError(f"method must be one of {tuple(_DEFAULTS)}, got {method!r}.")
    if unknown := sorted(set(given) - set(_DEFAULTS[method])):
        raise InputError(
            f"Method {method!r} has no option {unknown[0]!r}; it takes "
            f"{sorted(_DEFAULTS[method])}, and `rng`."
        )


def _check_choice(
    name: str, value: Any, choices: tuple[str | None, ...], method: str, or_function: bool = False
) -> None:
    if (or_function and callable(value)) or (isinstance(value, str | None) and value in choices):
        return
    allowed = f"{choices} or a function" if or_function else str(choices)
    raise InputError(f"With method {method!r}, {name} must be one of {allowed}, got {value!r}.")


def _check_learner(learner: Any) -> None:
    usable = hasattr(learner, "fit") and hasattr(learner, "predict")
    if learner is not None and (isinstance(learner, type) or not usable):
        raise InputError(f"learner must be a scikit-learn estimator or None, got {learner!r}.")


def _check_numbers(repeats: Any, n_labels: Any, label_size: Any, alpha: Any) -> None:
    limits.check_count("repeats", repeats, 1)
    limits.check_limit("repeats", repeats, limits.MAX_REPEATS, "10 is usually plenty.")
    limits.check_count("n_labels", n_labels, 2)
    limits.check_count("label_size", label_size, 1)
    limits.check_limit("n_labels", n_labels, limits.MAX_LABELS, "Power is best near 3.")
    ranks = n_labels * label_size
    limits.check_limit("n_labels times label_size", ranks, limits.MAX_RANKS, "60 is usual.")
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise InputError(f"alpha must be between 0 and 1, got {alpha!r}.")


def _name_of(option: Any) -> str | None:
    if option is None or isinstance(option, str):
        return option
    return str(getattr(option, "__name__", type(option).__name__))
