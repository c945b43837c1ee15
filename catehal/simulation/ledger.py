"""Finished runs, kept on disk so that a study can be stopped and resumed."""

import os
import re
import time
from pathlib import Path

import numpy as np

from catehal.runtime.arrays import Floats
from catehal.runtime.atomic import atomic_path

_SAVE_EVERY = 10.0  # seconds


class Ledger:
    """The runs of one design at one sample size. `key` stands for all that they depend on."""

    def __init__(self, folder: str | os.PathLike[str] | None, title: str, key: str) -> None:
        self.runs: dict[int, Floats] = {}
        self._saved_at, self._n_saved, self._path = time.monotonic(), 0, None
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)
            self._path = Path(
                folder, f"{re.sub(r'[^A-Za-z0-9_]+', '-', title)[:60]}-{key[:16]}.npz"
            )
            if self._path.exists():
                with np.load(self._path) as stored:
                    self.runs = dict(
                        zip(stored["numbers"].tolist(), stored["results"], strict=True)
                    )
                self._n_saved = len(self.runs)

    def add(self, number: int, result: Floats) -> None:
        self.runs[number] = result
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self._path is not None and len(self.runs) > self._n_saved:
            with atomic_path(self._path) as temporary, temporary.open("wb") as file:
                np.savez(file, numbers=list(self.runs), results=np.array(list(self.runs.values())))
        self._saved_at, self._n_saved = time.monotonic(), len(self.runs)
