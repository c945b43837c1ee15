"""Redraw the pictures of the README and of the page on plots: python docs/theme/pictures.py"""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.figure import Figure

from catehal import CATEEstimator, plots
from catehal.cli.demo import nhefs_columns

DOCS = Path(__file__).resolve().parents[1]

study = nhefs_columns()
model = CATEEstimator(random_state=0)
model.fit(study.W, study.A.rename("smoking"), study.Y.rename("weight gain (kg)"), **study.keywords)
figure = Figure(figsize=(10, 3.4), layout="constrained")
left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.06})
plots.effect_curve(model, "age", ax=left)
plots.group_effects(model, "education", ax=right)
figure.savefig(DOCS / "images/nhefs.png", dpi=110)

page, names = (DOCS / "how-to/report.md").read_text("utf-8"), {}
with TemporaryDirectory() as folder, chdir(folder):
    exec("".join(re.findall(r"^```python\n(.*?)^```", page, flags=re.S | re.M)), names)
names["figure"].savefig(DOCS / "images/effect-plots.png", dpi=100)
