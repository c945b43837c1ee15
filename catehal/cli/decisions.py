"""Treatment rules, rankings and sensitivity analyses: from their flags to their files."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from catehal.cli import lists
from catehal.cli.arms import Labels
from catehal.cli.files import typed
from catehal.cli.files.labels import key_of
from catehal.cli.files.table import FileTable, ReadOptions
from catehal.cli.folder import Writer
from catehal.cli.messages import worded
from catehal.cli.predicting import NewRows
from catehal.cli.results import effects_table, write_csv, write_text
from catehal.cli.settings import Question
from catehal.decisions.given import read_assignment
from catehal.decisions.goal import read_goal
from catehal.effects.confounder_benchmarks import check_multiple
from catehal.effects.sensitivity import check_r2, why_not
from catehal.estimator import CATEEstimator
from catehal.inputs.columns import Label
from catehal.inputs.study import Study
from catehal.inputs.vectors import read_numbers, refuse_missing

if TYPE_CHECKING:
    from catehal.results.ranking import Ranking
    from catehal.results.sensitivity import Sensitivity
    from catehal.results.treatment_rule import RuleValue

_METHODS = {"rule": "treatment_rule", "ranking": "ranking", "sensitivity": "sensitivity"}
_FLAGS = ("0", "1", "false", "true")  # for the control and the treated arm, in turn
_ORDERED = ("boolean", "date")  # kinds of covariate that rank rows, though they are not numbers


@dataclass(frozen=True)
class Asked:
    """The flags as they were typed. An option of an analysis asks for that analysis."""

    rule: bool = False
    cost: tuple[str, ...] = ()
    budget: float | None = None
    max_depth: int | None = None
    min_leaf: int | None = None
    assignment: str | None = None
    ranking: bool = False
    priority: str | None = None
    higher_is_better: bool | None = None
    sensitivity: bool = False
    outcome_r2: float | None = None
    treatment_r2: float | None = None
    benchmark: tuple[str, ...] = ()
    benchmark_multiple: float | None = None

    @property
    def parts(self) -> list[str]:
        options = {
            "rule": (self.cost, self.budget, self.max_depth, self.min_leaf, self.assignment),
            "ranking": (self.priority,),
            "sensitivity": (
                self.outcome_r2,
                self.treatment_r2,
                self.benchmark,
                self.benchmark_multiple,
            ),
        }
        return [
            part
            for part, given in options.items()
            if getattr(self, part) or any(option not in (None, ()) for option in given)
        ]


def check_asked(
    asked: Asked, question: Question, study: Study, labels: list[Label], table: FileTable | None
) -> dict[str, dict[str, Any]]:
    """The arguments of each analysis, checked without a fit. `table` is the training file.

    `labels` are those of the arms that the model answers for, the control first.
    """
    arguments: dict[str, dict[str, Any]] = {part: {"level": question.level} for part in asked.parts}
    direction = {"higher_is_better": asked.higher_is_better is not False}
    if "rule" in arguments:
        arms = Labels(f"the treatment {study.arms.name!r}", labels, {})
        arguments["rule"] |= _rule_options(asked, study, arms, table) | direction
    if "ranking" in arguments:
        arguments["ranking"] |= {"priority": _priority(asked.priority, study, table)} | direction
    if "sensitivity" in arguments:
        if reason := why_not(study):
            raise ValueError(reason)
        for name in ("outcome_r2", "treatment_r2"):
            if (r2 := getattr(asked, name)) is not None:
                arguments["sensitivity"][name] = check_r2(name, r2)
        benchmarks = _benchmarks(asked.benchmark, _covariate_names(study))
        if asked.benchmark_multiple is not None:
            multiple = check_multiple(asked.benchmark_multiple, bool(benchmarks))
            arguments["sensitivity"]["benchmark_multiple"] = multiple
        arguments["sensitivity"] |= {"target": question.target, "benchmark": benchmarks or None}
    return arguments


def _rule_options(
    asked: Asked, study: Study, arms: Labels, table: FileTable | None
) -> dict[str, Any]:
    """The options of `treatment_rule` or, with an assignment, of `evaluate_rule`."""
    cost = _cost(asked.cost, arms, _covariate_names(study))
    limits: dict[str, Any] = {
        "budget": asked.budget,
        "max_depth": asked.max_depth,
        "min_leaf": asked.min_leaf,
    }
    if asked.assignment is not None and any(limit is not None for limit in limits.values()):
        raise ValueError(
            "--evaluate values a rule that you already have. Leave out --budget, --max-depth and "
            "--min-leaf, which are for learning one."
        )
    read_goal(study, arms.labels, cost=cost, **limits)
    if asked.assignment is None:
        return {"cost": cost} | limits
    assignment = _assignment(asked.assignment, study, arms, table)
    read_assignment(study, arms.labels, assignment)
    return {"cost": cost, "assignment": assignment}


def _assignment(name: str, study: Study, arms: Labels, table: FileTable | None) -> Any:
    """A column of the arms' labels. With two arms it may hold 0 and 1, or true and false."""
    covariates = _covariate_names(study)
    if table is None or (covariates.matches(name) and not table.matches(name)):
        return covariates.find(name, "--evaluate; for any other column, add the training file")
    name = _known_beforehand(table.find(name, "--evaluate"), "--evaluate", study)
    cells = table.cells[name].set_axis(study.index)
    refuse_missing(cells.mask(cells == ""), f"The --evaluate column {name!r}")
    flags = {key_of(spelling): arms.labels[k % 2] for k, spelling in enumerate(_FLAGS)}
    if len(arms.labels) == 2 and not flags.keys() & set(map(key_of, arms.labels)):
        arms = replace(arms, by_code=flags)
    return cells.map({cell: arms.find(str(cell), "--evaluate") for cell in cells.unique()})


def _known_beforehand(name: str, flag: str, study: Study) -> str:
    if name in (study.outcome_name, study.arms.name):
        raise ValueError(f"{flag} {name!r} was not known before treatment. Name a column that was.")
    return name


def _cost(entries: tuple[str, ...], arms: Labels, covariates: FileTable) -> Any:
    """One number, a number by arm, or the name of a covariate."""

    def number(text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise ValueError(
                f"--cost {text} must be a number in the outcome's units, such as 2.5, "
                "or a covariate."
            ) from None

    if len(entries) == 1 and covariates.matches(entries[0]) and not entries[0].isdigit():
        return covariates.find(entries[0], "--cost")
    if len(entries) <= 1 and "=" not in "".join(entries):
        return number(entries[0]) if entries else 0.0
    costs = {label: number(text) for label, text in arms.by_arm(entries, "--cost").items()}
    if absent := [label for label in arms.labels[1:] if label not in costs]:
        raise ValueError(
            f"--cost gives none for the arm {absent[0]!r}. Write ARM=COST for each arm; only the "
            "control's may be left out."
        )
    return costs


def _covariate_names(study: Study) -> FileTable:
    """A table with no rows, so that covariates are found as a file's columns are."""
    return FileTable(
        "The model", pd.DataFrame(columns=study.covariates.encoder.names), ReadOptions()
    )


def _priority(name: str | None, study: Study, table: FileTable | None) -> Any:
    if name is None:
        return None
    covariates, columns = _covariate_names(study), study.covariates.encoder.columns
    is_ordered = any(c.name in covariates.matches(name) for c in columns if c.kind in _ORDERED)
    if table is None or is_ordered or (covariates.matches(name) and not table.matches(name)):
        return covariates.find(name, "--priority; for any other column, add the training file")
    name = _known_beforehand(table.find(name, "--priority"), "--priority", study)
    values = read_numbers(typed.read_numbers(table, name), f"The --priority column {name!r}")
    return pd.Series(values, study.index, name=name)


def _benchmarks(entries: tuple[str, ...], covariates: FileTable) -> list[list[str]]:
    """Each is one covariate, or several joined by +."""
    names = [n for e in entries for n in ([e] if covariates.matches(e) else lists.split(e))]
    if entries and not names:
        raise ValueError("--benchmark is empty. Name a covariate, or leave it out.")
    groups = ([name] if covariates.matches(name) else name.split("+") for name in names)
    return [[covariates.find(name, "--benchmark") for name in group] for group in groups]


def check_training_rows(model: CATEEstimator, rows: NewRows) -> None:
    """A column is matched to the training rows by position, so the file must be theirs."""
    analysis = model._analysis
    trained, given = analysis.modifiers.values, analysis.read(rows.modifiers)[0]
    if trained.shape != given.shape or not np.allclose(
        trained, given, rtol=1e-6, atol=0, equal_nan=True
    ):
        raise ValueError(
            f"{rows.table.source} does not hold the model's {analysis.study.n:,} training rows in "
            "their order. Add the column to the training file, and pass that."
        )


@dataclass
class Decisions:
    results: dict[str, Any] = field(default_factory=dict)  # by part
    texts: dict[str, str] = field(default_factory=dict)
    refusal: ValueError | None = None  # one that could not be foreseen, and must not cost the fit


def decide(model: CATEEstimator, arguments: dict[str, dict[str, Any]]) -> Decisions:
    decisions = Decisions()
    for part, keywords in arguments.items():
        try:
            method = "evaluate_rule" if "assignment" in keywords else _METHODS[part]
            decisions.results[part] = getattr(model, method)(**keywords)
        except ValueError as refusal:
            decisions.refusal = refusal
    # For a model that was fitted in blocks, the first notice says that these rest on one block.
    is_sample = model._analysis.elsewhere is not None and arguments
    caveat = f"{worded(model._fitted().notices[0])}\n\n" if is_sample else ""
    decisions.texts = {part: f"{caveat}{result}" for part, result in decisions.results.items()}
    return decisions


def decide_now(
    model: CATEEstimator, asked: Asked, question: Question, table: FileTable | None
) -> Decisions:
    """Return the decisions for a saved model, where a refusal costs nothing."""
    if not asked.parts:  # as for a plain report, which every design has
        return Decisions()
    decided = decide(model, check_asked(asked, question, model._fitted().study, model.arms_, table))
    if decided.refusal:
        raise decided.refusal
    return decided


def cost_columns(model: CATEEstimator, asked: Asked) -> list[str]:
    """The covariate that --cost names, if the rule needs it to assign a row."""
    covariates = _covariate_names(model._analysis.study)
    is_needed = len(asked.cost) == 1 and asked.max_depth is None and asked.assignment is None
    if not is_needed or asked.cost[0].isdigit() or not covariates.matches(asked.cost[0]):
        return []
    return [
        name
        for name in [covariates.find(asked.cost[0], "--cost")]
        if name not in model.effect_modifiers_
    ]


def decision_files(
    decided: Decisions, modifiers: pd.DataFrame | None, identifier: pd.Series | None
) -> dict[str, Writer]:
    """A subfolder for each. With `modifiers`, a rule's has the arm that it gives each row."""
    writers: dict[str, Writer] = {}
    for part, result in decided.results.items():
        if part == "rule":
            tables = _rule_tables(result, modifiers, identifier)
        else:
            tables = _ranking_tables(result) if part == "ranking" else _sensitivity_tables(result)
        writers[f"{part}/summary.txt"] = partial(write_text, f"{decided.texts[part]}\n")
        writers |= {f"{part}/{name}.csv": partial(write_csv, t) for name, t in tables.items()}
    return writers


def _rule_tables(
    rule: "RuleValue", modifiers: pd.DataFrame | None, identifier: pd.Series | None
) -> dict[str, pd.DataFrame]:
    tables = {
        "value": rule.value.reset_index(),
        "gain": rule.gain.reset_index(),
        "shares": rule.shares.reset_index(),
    }
    tables = {name: t.assign(higher_is_better=rule.higher_is_better) for name, t in tables.items()}
    if modifiers is not None and hasattr(rule, "assign"):
        # A lottery among rows that are alike goes by their labels.
        labelled = modifiers if identifier is None else modifiers.set_axis(identifier.to_numpy())
        given = {"assigned_arm": rule.assign(labelled), "higher_is_better": rule.higher_is_better}
        tables["assignments"] = effects_table(
            identifier, modifiers, pd.DataFrame(given, modifiers.index)
        )
    return tables


def _ranking_tables(ranking: "Ranking") -> dict[str, pd.DataFrame]:
    tables = {"areas": ranking.areas.reset_index(), "curve": ranking.curve.reset_index()}
    return {name: t.assign(higher_is_better=ranking.higher_is_better) for name, t in tables.items()}


def _sensitivity_tables(sensitivity: "Sensitivity") -> dict[str, pd.DataFrame]:
    bounds = sensitivity.bounds.reset_index()
    for name in (
        *["outcome_r2", "treatment_r2", "robustness_value", "robustness_value_of_interval"],
        *["e_value", "e_value_of_interval"],
    ):
        if (value := getattr(sensitivity, name)) is not None:
            bounds[name] = np.broadcast_to(value, len(bounds))  # one number, or one for each arm
    if sensitivity.benchmarks is None:
        return {"bounds": bounds}
    benchmarks = sensitivity.benchmarks.assign(benchmark_multiple=sensitivity.benchmark_multiple)
    return {"bounds": bounds, "benchmarks": benchmarks.reset_index()}
