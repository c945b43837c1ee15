"""The demo's study: quitting smoking and weight gain in NHEFS (Hernán and Robins, *What If*)."""

from pathlib import Path

import pandas as pd

from catehal.cli.folder import EFFECTS
from catehal.cli.roles import StudyColumns
from catehal.estimator import CATEEstimator

_IDENTIFIER = "nhefs_id"
_COVARIATES = [
    *["sex", "race", "age", "education", "smokeintensity", "smokeyrs"],
    *["exercise", "active", "wt71"],
]
_LEVELS = {  # from the study's codebook
    "qsmk": {0: "kept smoking", 1: "quit"},
    "sex": {0: "male", 1: "female"},
    "race": {0: "white", 1: "black or other"},
    "education": {
        1: "8th grade or less",
        2: "high school dropout",
        3: "high school",
        4: "college dropout",
        5: "college or more",
    },
    "exercise": {0: "much", 1: "moderate", 2: "little or none"},
    "active": {0: "very", 1: "moderately", 2: "inactive"},
}
_SHOWN = [_IDENTIFIER, "sex", "age", "wt71", "estimate", "std_error", "lower", "upper"]
_N_SHOWN = 10


def nhefs_columns() -> StudyColumns:
    try:
        from causaldata import nhefs_complete
    except ImportError as error:
        raise ValueError(
            "The demo's data comes with the package causaldata. In catehal's source folder, run: "
            'pip install ".[demo]"'
        ) from error
    data = nhefs_complete.load_pandas().data
    for name, levels in _LEVELS.items():
        data[name] = pd.Categorical(data[name].astype(int).map(levels), list(levels.values()))
    keywords = {"treated": "quit"}
    identifier = data["seqn"].astype(int).rename(_IDENTIFIER)
    return StudyColumns(
        data[_COVARIATES], data["qsmk"], data["wt82_71"], keywords, None, identifier
    )


def holds_demo(folder: Path) -> bool:
    """The demo replaces its own results unasked, and nobody else's."""
    if not (folder / EFFECTS).is_file():
        return False
    with (folder / EFFECTS).open("rb") as file:
        return file.read(200).startswith(",".join([_IDENTIFIER, *_COVARIATES]).encode())


def demo_text(model: CATEEstimator, table: pd.DataFrame) -> str:
    average = model.ate().iloc[0]
    rows = table[_SHOWN].head(_N_SHOWN).astype({"age": int})
    return (
        f"\nQuitting smoking and weight gain, 1971 to 1982, in {len(table):,} smokers (NHEFS)\n\n"
        f"Average effect: {average['estimate']:.2f} kg (standard error {average['std_error']:.2f}; "
        f"95% interval {average['lower']:.2f} to {average['upper']:.2f})\n\n"
        f"The average effect in kg among people like each of the first {_N_SHOWN}, with its 95% "
        f"interval:\n{rows.to_string(index=False, float_format='{:.2f}'.format)}"
    )
