import os

import dask.dataframe as dd
import pytest
from distributed import Client
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression


def test_a_worker_that_dies_in_a_fit_changes_nothing(plain, rows, fit, estimator, tmp_path, capsys):
    class Fatal(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            with open(tmp_path / "fits", "a") as fits:
                fits.write(".")
                fits.flush()
                if fits.tell() == 9:  # the third block's first, so finished ones are lost too
                    os._exit(1)
            return super().fit(X, y, sample_weight)

    cluster = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**cluster, dashboard_address=None):
        model = fit(rows, model=estimator(outcome_learner=Fatal(), verbose=True))
        assert "3/3" in capsys.readouterr().err
        band = dd.from_pandas(rows, 4).band
        by_band = model.group_effects(band)
        lazy = model.predict_interval(dd.from_pandas(rows, 2)).compute()
    assert (tmp_path / "fits").stat().st_size > 12
    assert_frame_equal(by_band, plain.group_effects(band))
    assert_frame_equal(lazy, plain.predict_interval(rows))
    assert model.ate().equals(plain.ate())
    with pytest.raises(RuntimeError, match="client was closed"):
        model.linear_projection()
