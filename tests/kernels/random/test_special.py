import mpmath
import numpy as np
import pytest
import torch
from scipy import special as scipy_special

from gputensor.kernels.dglm.conjugate import definition as conjugate
from gputensor.kernels.dglm.conjugate import scalar as scalar_conjugate
from gputensor.kernels.random.special import definition as special
from gputensor.kernels.random.special import scalar as scalar_special

X = np.logspace(-8, 8, 401)


@pytest.fixture
def evaluate(backend):
    """Call a function by name, as the torch definition or as the scalar function."""

    def call(name, *arguments):
        if backend == "torch":
            function = getattr(special, name, None) or getattr(conjugate, name)
            result = function(*map(torch.tensor, arguments))
            return (torch.stack(result) if isinstance(result, tuple) else result).numpy()
        function = getattr(scalar_special, name, None) or getattr(scalar_conjugate, name)
        return np.array(np.vectorize(function.__call__)(*arguments))

    return call


def test_digamma_and_trigamma(evaluate):
    np.testing.assert_allclose(evaluate("digamma", X), scipy_special.digamma(X), 1e-13, 1e-14)
    np.testing.assert_allclose(evaluate("trigamma", X), scipy_special.polygamma(1, X), 1e-14)


def test_inverse_trigamma(evaluate):
    np.testing.assert_allclose(
        evaluate("inverse_trigamma", scipy_special.polygamma(1, X)), X, 1e-12
    )


def test_match_beta_over_its_whole_domain(evaluate):
    logits = np.r_[0, np.logspace(-2, 2, 30), -np.logspace(-2, 2, 30)]
    f, q = np.meshgrid(logits, np.logspace(-18, 4, 89))
    alpha, beta = evaluate("match_beta", f, q)
    np.testing.assert_allclose(
        scipy_special.digamma(alpha) - scipy_special.digamma(beta), f, atol=1e-10
    )
    np.testing.assert_allclose(scipy_special.polygamma(1, [alpha, beta]).sum(0), q, 1e-10)


def test_match_gamma(evaluate):
    f, q = np.meshgrid(np.linspace(-40, 40, 9), np.logspace(-18, 6, 49))
    shape, log_mean = evaluate("match_gamma", f, q)
    np.testing.assert_allclose(
        scipy_special.digamma(shape) - np.log(shape) + log_mean, f, atol=1e-10
    )
    np.testing.assert_allclose(scipy_special.polygamma(1, shape), q, 1e-12)


@pytest.mark.parametrize(
    ("count", "rate"), [(0, 12), (9, 12), (10, 12), (130, 99.5), (10**15 + 10**7, 1e15)]
)
def test_log_poisson_pmf(count, rate):
    with mpmath.workdps(50):
        exact = float(count * mpmath.log(rate) - rate - mpmath.loggamma(count + 1))
    assert scalar_special.log_poisson_pmf(float(count), float(rate)) == pytest.approx(
        exact, abs=1e-8
    )
