import pytest
import torch
from agreement import on_threads
from hypothesis import given
from hypothesis import strategies as st

from gputensor.kernels.blrhs.contraction import Contraction, arranged
from gputensor.kernels.blrhs.ratios.definition import sum_dense_ratios, sum_ratios
from gputensor.kernels.cells.definition import Cells

SIZES = {"a": 2, "b": 3, "c": 1, "d": 4, "e": 5}
TERMS = st.lists(st.sampled_from(list(SIZES)), max_size=4, unique=True).map(tuple)


def random(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.rand(shape, dtype=torch.float64, generator=generator)


@given(st.lists(TERMS, min_size=1, max_size=9), TERMS)
def test_any_contraction_equals_einsum_and_its_derivatives_autograds(inputs, wanted):
    output = tuple(axis for axis in wanted if any(axis in term for term in inputs))
    operands = [random(2, *map(SIZES.get, term)).requires_grad_() for term in inputs]
    equation = ",".join("z" + "".join(term) for term in inputs) + "->z" + "".join(output)
    expected = torch.einsum(equation, *operands)
    weights = random(*expected.shape)

    plan = Contraction(inputs, output, SIZES)
    result, pullback = plan([operand.detach() for operand in operands])
    torch.testing.assert_close(arranged(result, plan.output, output), expected)
    result.zero_()  # the caller may overwrite it
    alone = plan.pullback([operand.detach() for operand in operands])
    derivatives = pullback(arranged(weights, output, plan.output))
    torch.testing.assert_close(derivatives, list(torch.autograd.grad(expected, operands, weights)))
    torch.testing.assert_close(alone(arranged(weights, output, plan.output)), derivatives)


def test_a_cp_product_never_holds_cells_times_rank():
    sizes = {"i": 80, "j": 25, "k": 108, "r": 30}
    plan = Contraction([("r",), ("i", "r"), ("j", "r"), ("k", "r")], ("i", "j", "k"), sizes)
    assert plan.numbers < 1.5 * 80 * 25 * 108


def log_scores(model, values):
    """Of a Poisson member, and of two negative binomial ones."""
    sizes = torch.tensor([0, 1e-3, 40.0], dtype=torch.float64)
    size = sizes[1:, None] * model[1:]
    terms = torch.cat([values * model[:1].log(), (size + values).lgamma() - size.lgamma()])
    return terms.sum(1), sizes


def test_ratio_sums_are_the_derivatives_of_the_log_score(rng):
    left, right = random(3, 9, 5).requires_grad_(), random(3, 7, 5).requires_grad_()
    cells = Cells(*(random(9, 7) < 0.6).nonzero().T.contiguous())
    values = (6 * random(len(cells.step))).floor()
    values[::4] = torch.nan
    model, known = (left @ right.mT)[:, cells.feature, cells.step], ~values.isnan()
    score, sizes = log_scores(model[:, known], values[known])
    objective = score.sum() + model[:, ~known].sum()
    sums = sum_ratios(
        cells, values, left.detach(), right.detach(), sizes, score=True, fused=rng.fused
    )
    torch.testing.assert_close(tuple(sums), (*torch.autograd.grad(objective, (left, right)), score))


def test_dense_ratios_are_those_derivatives_over_many_magnitudes(rng):
    model = (10 ** (24 * random(3, 500) - 20)).requires_grad_()
    values = (10 ** (7 * random(500) - 1)).floor()
    score, sizes = log_scores(model, values)
    gapped, ones = values.where(values > 0, torch.nan)[None, None], torch.ones_like(model[:, :1])
    sums = sum_dense_ratios(
        gapped, ones[..., None], model.detach()[..., None], sizes, score=True, fused=rng.fused
    )
    torch.testing.assert_close(sums.log_score, score, rtol=1e-12, atol=0)
    torch.testing.assert_close(
        sums.by_right[..., 0], torch.autograd.grad(score.sum(), model)[0], rtol=1e-8, atol=0
    )


def check_dense_sums(matrices, rows, columns, rank, dtype=torch.float64, rtol=1e-9):
    left, right = (random(3 * matrices, n, rank).add(0.1).requires_grad_() for n in (rows, columns))
    values = (7 * random(matrices, rows, columns) - 1).floor()
    known = values.flatten() >= 0
    score, sizes = log_scores((left @ right.mT).view(3, -1)[:, known], values.flatten()[known])
    given = (one.detach().to(dtype) for one in (values.where(values >= 0, torch.nan), left, right))
    sums = sum_dense_ratios(*given, sizes, score=True, fused=True)
    expected = *(one.to(dtype) for one in torch.autograd.grad(score.sum(), (left, right))), score
    torch.testing.assert_close(tuple(sums), expected, rtol=rtol, atol=1e-9)
    return sums


@given(st.integers(1, 2), st.integers(1, 60), st.integers(1, 70), st.integers(1, 35))
def test_dense_sums_are_the_derivatives_at_any_shape(matrices, rows, columns, rank):
    check_dense_sums(matrices, rows, columns, rank)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_dense_sums_over_many_tiles_do_not_depend_on_the_threads(dtype, rtol):
    found = []
    for count in (1, 2):
        with on_threads(count):
            found.append(check_dense_sums(1, 531, 603, 5, dtype, rtol))
    torch.testing.assert_close(*found, rtol=0, atol=0)
