import numpy as np
import pytest
import torch
from agreement import on_threads
from torch.testing import assert_close

from gputensor.kernels.auto import cases
from gputensor.kernels.auto.filter import state as at
from gputensor.kernels.auto.filter.definition import auto_filter
from gputensor.kernels.runtime.cases import Source

RULES, DYNAMICS, STEPS, BLANK, *_ = cases.auto_filter(Source())[0]
ONE_BLANK = at.State(*(field[:1] for field in BLANK))


def plain_steps(values):
    values = torch.tensor(values)[None]
    count = values.shape[1]
    restarts = torch.zeros(1, count, dtype=torch.bool)
    return at.Steps(
        values,
        restarts,
        values.new_ones(1, 2, count),
        STEPS.dispersion[:1],
        torch.arange(count + 1),
    )


def kalman(values, lane):
    """The textbook filter: the state before each step, and the transition."""
    level, slope, damping, transient, persistence, first, _ = (one[lane].item() for one in DYNAMICS)
    move = np.array([[1, damping, 0], [0, damping, 0], [0, 0, persistence]])
    design, mean = np.array([1.0, 0, 1]), np.array([values[0], 0, 0])
    covariance, states = np.diag([at.DIFFUSE, first, transient / (1 - persistence**2)]), []
    for value in values:
        states.append(mean)
        if not np.isnan(value):
            gain = covariance @ design / (design @ covariance @ design + 1)
            mean = mean + gain * (value - design @ mean)
            covariance = covariance - np.outer(gain, design @ covariance)
        mean, covariance = (
            move @ mean,
            move @ covariance @ move.T + np.diag([level, slope, transient]),
        )
    return np.array([*states, mean]), move


@pytest.mark.parametrize("lane", [0, 7, 18])
def test_errors_within_poisson_noise_give_kalmans_states_and_their_records(backend, lane):
    values = 2 + np.random.default_rng(0).uniform(-0.1, 0.1, 24)
    values[[9, 15]] = np.nan
    rules = at.Rules(first_step=0, quarter=3, loss_memory=0.9, square_memory=0.8)
    _, shown = auto_filter(rules, DYNAMICS, plain_steps(values), ONE_BLANK, 25, backend=backend)
    states, move = kalman(values, lane)
    np.testing.assert_allclose(
        torch.cat(shown[:3], 2)[0, 1:, :, lane], states[1:], rtol=1e-8, atol=1e-10
    )
    losses = np.zeros(at.RECORDS)
    for time in np.flatnonzero(~np.isnan(values)):
        softness = at.SOFTNESS * np.exp(-np.nanmean(values[: max(time, 1)]) / 2)
        origins = [time, *(3 * (time // 3 - quarter) for quarter in range(4))]
        for record in np.flatnonzero(np.array(origins) >= 2):
            origin = origins[record]
            level, _, transient = np.linalg.matrix_power(move, time - origin) @ states[origin]
            error = abs(values[time] - level - transient)
            losses[record] = 0.9 * losses[record] + error**2 / (error + softness)
    # The filter's running mean, which sets the softness, forgets a little.
    np.testing.assert_allclose(shown.losses[0, -1, :, lane], losses, rtol=0.01)


def test_one_outlier_hardly_moves_a_level(backend):
    steady = DYNAMICS._replace(**dict.fromkeys(DYNAMICS._fields, 0 * DYNAMICS.damping))
    values = 5 + np.random.default_rng(0).normal(0, 0.05, 60)
    values[40] = 9
    _, shown = auto_filter(RULES, steady, plain_steps(values), ONE_BLANK, 61, backend=backend)
    levels = shown.level[0, :, 0, 0]
    assert abs(levels[41] - levels[40]) < 0.01  # a mean would move by 0.1


def test_the_launch_equals_the_definition_on_any_threads_and_in_any_pieces():
    whole = auto_filter(RULES, DYNAMICS, STEPS, BLANK, 2)
    assert_close(whole, auto_filter(RULES, DYNAMICS, STEPS, BLANK, 2, backend="torch"))
    state = BLANK
    with on_threads(2):
        for piece in (slice(0, 6), slice(6, 7), slice(7, 19)):
            values, restarts, effects = (one[..., piece] for one in STEPS[:3])
            nowhere = torch.full((values.shape[1] + 1,), -1)
            steps = at.Steps(values, restarts, effects, STEPS.dispersion, nowhere)
            rules = RULES._replace(first_step=RULES.first_step + piece.start)
            state, _ = auto_filter(rules, DYNAMICS, steps, state, 0)
    assert_close(state, whole[0], rtol=0, atol=0)
