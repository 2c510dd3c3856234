import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import gputensor as gt
from gputensor.kernels.dglm.conjugate.definition import match_beta, match_gamma

RANDOM = np.random.default_rng(0)
Y = torch.tensor(RANDOM.poisson([[4], [1.5]], (2, 9))).double()
Y[0, 5] = torch.nan
X = torch.tensor(RANDOM.normal(size=(2, 9, 1)))
EFFECTS = {"random_effect": 0.7, "random_effect_variance": 0.05}
PARTS = {"seasons": [gt.Season(4, harmonics=1)], "components": [gt.Slope(damping=0.9)]}
LAYERS = {
    "dcmm": lambda: gt.DCMMLayer(
        gt.DCMM(**PARTS, **EFFECTS), regressors=1, learn=["discount", *EFFECTS]
    ),
    "poisson": lambda: gt.DGLMLayer(gt.PoissonDGLM(outlier_limit=np.inf), regressors=1),
    "bernoulli": lambda: gt.DGLMLayer(gt.BernoulliDGLM(), regressors=1),
    "normal": lambda: gt.DGLMLayer(gt.NormalDLM(**PARTS), regressors=1),
}


def counts(name):
    return Y.clamp(max=1) if name == "bernoulli" else Y


@pytest.mark.parametrize("match", [match_gamma, match_beta])
def test_the_conjugate_solves_have_implicit_gradients(match):
    mean = torch.tensor([-3.0, 0.0, 0.4, 5.0], dtype=torch.float64, requires_grad=True)
    variance = torch.tensor([0.02, 1.0, 9.0, 0.5], dtype=torch.float64, requires_grad=True)
    assert gradcheck(match, (mean, variance))
    assert gradgradcheck(match, (mean, variance))


def test_the_gamma_shapes_derivative_is_that_of_the_inverse_trigamma():
    variance = torch.tensor([1e-6, 0.3, 50.0], dtype=torch.float64, requires_grad=True)
    shape, _ = match_gamma(torch.zeros(3), variance)
    shape.sum().backward()
    np.testing.assert_allclose(
        variance.grad, 1 / special.polygamma(2, shape.detach().numpy()), rtol=1e-12
    )


@pytest.mark.parametrize("name", LAYERS)
def test_gradcheck(name):
    layer = LAYERS[name]()
    names, values = zip(*layer.named_parameters(), strict=True)

    def log_prob(x, *parameters):
        given = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(layer, given, (counts(name), x)).nan_to_num()

    inputs = [one.detach().clone().requires_grad_() for one in (X, *values)]
    assert gradcheck(log_prob, inputs, fast_mode=True)
    assert all(one.abs().sum() > 0 for one in torch.autograd.grad(log_prob(*inputs).sum(), inputs))


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_scores_as_the_fused_fit_of_its_learned_model(name):
    layer, y = LAYERS[name](), counts(name)
    first = layer._model.fit(y[:, :1], regressors=X[:, :1])
    assert_close(layer(y, X)[:, 1:], first.log_prob(y[:, 1:], regressors=X[:, 1:]), equal_nan=True)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter -= torch.tensor(np.random.default_rng(0).random(len(parameter)))
    fit = layer.learned_model().fit(y[:, :1], regressors=X[:, :1])
    expected = fit.log_prob(y[:, 1:], regressors=X[:, 1:])
    assert_close(layer(y, X)[:, 1:], expected, equal_nan=True)
    assert not expected.allclose(first.log_prob(y[:, 1:], regressors=X[:, 1:]), equal_nan=True)
    assert_close(layer(y, X.float()), layer(y, X).float(), equal_nan=True)


def test_awkward_series_have_finite_gradients():
    y = torch.tensor(
        [[0.0] * 8, [torch.nan] * 8, [1, 0, 2, 1, 10**6, 0, torch.nan, 1], [10**5] * 8]
    )
    x = torch.tensor([0.0, 0, 0, 1, 1, 1, 0, 0])[:, None].requires_grad_()
    layer = gt.DCMMLayer(gt.DCMM(discount=0.6, seasons=[3]), regressors=1)
    layer(y, x).nanmean().backward()
    assert all(one.grad.isfinite().all() for one in (x, *layer.parameters()))


def test_a_layer_runs_on_a_gpu(device):
    layer = gt.DCMMLayer(regressors=1, learn=())
    assert_close(layer(Y[:, :5].to(device), X[:, :5].to(device)).cpu(), layer(Y[:, :5], X[:, :5]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gt.DGLMLayer(gt.DCMM()), "takes a PoissonDGLM"),
        (lambda: gt.DGLMLayer(learn="random_effect"), "start it below 1"),
        (lambda: gt.DGLMLayer(gt.NormalDLM(), learn="random_effect"), "must be one of 'discount'"),
        (lambda: gt.DCMMLayer(gt.DCMM(discount=[0.9, 0.8])), "all series share"),
        (lambda: gt.DCMMLayer(regressors=1)(Y), "needs their values"),
        (lambda: gt.DCMMLayer()(-Y), "series 0, step 0: the count -. is negative"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(gt.InputError, match=message):
        make()


def test_the_example_improves_the_held_out_likelihood():
    with torch.random.fork_rng(devices=[]):
        example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "learn_regressor.py"))
        before, after = example["train"](epochs=2)
    assert after > before + 0.1


def test_what_has_no_sound_gradient_has_none_or_is_noted(caplog):
    layer = LAYERS["dcmm"]()
    assert not layer.one_step(Y, X).cdf(Y).requires_grad
    layer(Y, torch.zeros_like(X, requires_grad=True))
    assert "constant in time" in caplog.text


def test_functional_gradients_of_the_conjugate_solves():
    def total(variance):
        return match_gamma(variance, variance)[0] + match_beta(variance, variance)[0]

    variance = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert_close(torch.func.grad(total)(variance), *torch.autograd.grad(total(variance), variance))
