"""The names that docstring examples take for granted."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace):
    doctest_namespace.update(np=np, pd=pd)
