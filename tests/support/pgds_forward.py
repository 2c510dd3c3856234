"""Small PGDS models, and draws from their priors, written in NumPy from the paper."""

import numpy as np
from scipy import special, stats

import gputensor as gt
from gputensor.models.pgds.settings import Parameters

CHAINS, SWEEPS = 6000, 15
SERIES, STEPS, RANK = 3, 4, 3
TAU, GAMMA, ETA, EPSILON = 1.5, 4.0, 0.7, 3.0
VARIANTS = {"stationary": {}, "varying": {"stationary": False}, "steady": {"steady_state": True}}
# All that the default model adds to the paper's, and the same without its shocks.
ADDED = {
    "likelihood": "negative_binomial",
    "shocks": True,
    "reverting": True,
    "concentration": None,
}
VARIANTS |= {"default": ADDED, "default steady": ADDED | {"shocks": False, "steady_state": True}}


def model_of(variant="stationary", link="count"):
    priors = {"concentration": TAU, "mass": GAMMA, "loading_concentration": ETA}
    own = priors | VARIANTS[variant]
    return gt.PGDS.paper(rank=RANK, link=link, hyperprior_strength=EPSILON, **own)


def draw_parameters(model, random):
    def vague(size=1):
        return random.gamma(EPSILON, 1 / EPSILON, (CHAINS, size))

    def dirichlet(concentration):
        return special.softmax(stats.loggamma.rvs(concentration, random_state=random), 1)

    xi, beta = vague(), vague()
    nu = random.gamma(GAMMA / RANK, 1 / beta, (CHAINS, RANK))
    pi = dirichlet(np.where(np.eye(RANK), xi[:, None], nu[:, :, None]) * nu[:, None])
    ones, tau = np.ones((CHAINS, 1)), model.concentration or 1.0
    learnt = ones if model.concentration else TAU * vague()
    kept = random.random((CHAINS, 1)) if model.reverting else ones
    theta = [random.gamma(tau * learnt * nu, 1 / tau)]
    while len(theta) < STEPS:
        mean = kept * np.einsum("ckj,cj->ck", pi, theta[-1]) + (1 - kept) * learnt * nu
        theta.append(random.gamma(tau * mean, 1 / tau))
    phi = dirichlet(np.full((CHAINS, SERIES, RANK), ETA))
    delta = vague(1 if model.stationary else STEPS)
    c = vague() if model.link == "real" else np.ones((CHAINS, 1))
    omega, sigma, rho = np.zeros((CHAINS, SERIES)), 0 * ones, 0 * ones
    if model.link == "count" and model.likelihood != "poisson":
        omega = random.lognormal(-1, 2, omega.shape)
    if model.shocks:
        sigma, rho = random.lognormal(np.log(0.1), 1.1, ones.shape), random.random(ones.shape)
    logs = [sigma * random.normal(size=ones.shape)] if model.shocks else [0 * ones] * STEPS
    while len(logs) < STEPS:
        logs.append(random.normal(rho * logs[-1], sigma * np.sqrt(1 - rho**2)))
    added = omega, np.exp(np.hstack(logs)), sigma, rho, kept, learnt, phi[:, :0]
    return Parameters(phi, np.stack(theta, 1), pi, nu, delta, xi, beta, c, *added)
