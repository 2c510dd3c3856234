from dataclasses import dataclass

import numpy as np
import pytest
import torch

import gputensor as gt

Y = np.random.default_rng(0).poisson(3, (3, 40)).astype(float)


@dataclass
class LastValue:
    """A model from outside the package, which records how many steps it is shown."""

    shown: list
    last: torch.Tensor = None

    def fit(self, y, **_):
        self.shown.append(y.shape[1])
        return type(self)(self.shown, y[:, -1])

    def forecast(self, horizon, *, samples, seed):
        return gt.Forecast(self.last[None, :, None].expand(samples, -1, horizon))


class LastValueFilter(LastValue):
    update = LastValue.fit


@pytest.mark.parametrize(
    ("kind", "shown"), [(LastValue, [29, 32, 35]), (LastValueFilter, [29, 3, 3])]
)
def test_a_filter_meets_the_data_once_and_any_other_model_is_refitted(kind, shown):
    model = kind([])
    windows = list(gt.rolling_forecasts(Y, model, horizon=5, windows=3, step=3))
    assert model.shown == shown
    assert [window.origin for window in windows] == [29, 32, 35]
    for window in windows:
        np.testing.assert_array_equal(window.forecast.mean[:, 0], Y[:, window.origin - 1])
        np.testing.assert_array_equal(window.observed, Y[:, window.origin : window.origin + 5])


def test_each_window_equals_a_fit_on_the_data_before_it():
    x, model = np.random.default_rng(1).normal(size=40), gt.DCMM(seasons=(7,))
    for origin, forecast, marginals, _ in gt.rolling_forecasts(
        Y, model, horizon=13, windows=3, samples=20, regressors=x
    ):
        fit, future = model.fit(Y[:, :origin], regressors=x[:origin]), x[origin : origin + 13]
        assert torch.equal(
            forecast.samples, fit.forecast(13, samples=20, seed=0, regressors=future).samples
        )
        assert torch.equal(marginals.mean, fit.marginals(13, regressors=future).mean)


def test_too_little_data_is_refused_before_any_work():
    with pytest.raises(gt.InputError, match="more than 40 steps of data, but there are 40"):
        gt.rolling_forecasts(Y, gt.DCMM(), horizon=10, windows=4)
