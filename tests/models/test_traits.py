"""What a model declares is what it does; and a user's model or subclass needs no declaration."""

import dataclasses
import inspect

import numpy as np
import pytest
import torch
from polars.testing import assert_frame_equal
from table_makers import long_table
from zoo import COUNTS, MODELS, counts_for, fitted

import gputensor as gt
from gputensor.models import registry
from gputensor.models.inputs.traits import traits_of

PRICE = np.random.default_rng(1).normal(size=COUNTS.shape)


@pytest.mark.parametrize("name", MODELS)
def test_the_traits_agree_with_the_methods(name):
    model = MODELS[name][0]
    traits, fit = traits_of(model), fitted(name)
    options = inspect.signature(model.fit).parameters
    assert ("regressors" in traits.inputs) == ("regressors" in options)
    assert ("groups" in traits.inputs) == ("groups" in options)
    assert traits.can_drop_data == ("keep_data" in options)
    assert {traits.replicates} - {None} == options.keys() & {"chains", "restarts"}
    assert traits.has_one_step == hasattr(fit, "one_step")
    assert traits.has_marginals == hasattr(fit, "marginals")
    assert traits.imputes == hasattr(fit, "impute")
    assert traits.lists_gaps == hasattr(fit, "gaps")


@pytest.mark.parametrize("name", [name for name in MODELS if traits_of(MODELS[name][0]).is_filter])
def test_an_update_of_a_declared_filter_equals_one_fit(name):
    y = counts_for(name, 35)
    in_two, whole = fitted(name, y[:, :28]).update(y[:, 28:]), fitted(name, y)
    torch.testing.assert_close(
        *(fit.forecast(2, samples=30, seed=1).samples for fit in (in_two, whole))
    )


@pytest.mark.parametrize("name", registry.MODELS)
def test_the_registry_names_each_model_and_its_fit(name):
    model_name, fit_name = (path.rpartition(".")[2] for path in registry.MODELS[name])
    fit = fitted(name)
    assert type(fit.model) is registry.model_class(name) is getattr(gt, model_name)
    assert type(fit) is getattr(gt, fit_name)


class Renamed(gt.DCMM):
    pass


class Wrapped(gt.DCMM):
    def fit(self, y, *, regressors=None, **options):
        assert y.shape[0] == len(COUNTS)  # an array, as before, and no batch
        return super().fit(y, regressors=regressors, **options)


class WrappedAuto(gt.Auto):
    def fit(self, y, *, regressors=None, **options):
        return super().fit(y, regressors={**regressors}, **options)


@pytest.mark.parametrize("kind", [Renamed, Wrapped, WrappedAuto])
def test_a_subclass_gives_the_results_of_its_base(kind):
    table = long_table(COUNTS, price=PRICE)
    options = {"horizon": 3, "windows": 2, "samples": 20, "regressors": "price", "holidays": "US"}
    found, expected = (gt.backtest(table, one(), **options) for one in (kind, kind.__base__))
    assert_frame_equal(found.drop("model"), expected.drop("model"))


def test_a_subclass_is_not_saved_as_a_file_that_would_not_open(tmp_path):
    path = tmp_path / "fit.safetensors"
    path.write_text("older")
    for fit in (Renamed().fit(COUNTS), gt.fit(long_table(COUNTS), Renamed())):
        with pytest.raises(gt.InputError, match="own models are saved, not Renamed"):
            fit.save(path)
    assert path.read_text() == "older"


@pytest.mark.parametrize("kind", [gt.PGDS, gt.BLRHS, gt.BTF, gt.PAR, gt.INAR])
def test_kernel_is_another_name_for_likelihood(kind):
    poisson, dispersed = kind(likelihood="poisson"), kind(likelihood="negative_binomial")
    assert poisson != dispersed
    assert kind(kernel="poisson") == dataclasses.replace(dispersed, kernel="poisson") == poisson
    assert dataclasses.replace(poisson, likelihood="negative_binomial") == dispersed
    assert (
        poisson.kernel == poisson.likelihood == dataclasses.asdict(poisson)["kernel"] == "poisson"
    )
    if hasattr(kind, "paper"):
        by_old_name = kind.paper(kernel="negative_binomial")
        assert by_old_name == kind.paper(likelihood="negative_binomial") != kind.paper()
    with pytest.raises(gt.InputError, match="likelihood must be"):
        kind(kernel="gaussian")


def test_a_subclass_may_change_the_default_of_kernel():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Plain(gt.PAR):
        kernel: str = "poisson"

    run = {"seed": 0, "chains": 2, "warmup": 2, "draws": 2}
    assert "dispersion" not in Plain(order=1).fit(COUNTS, **run).draws
    assert "dispersion" in Plain(order=1, kernel="negative_binomial").fit(COUNTS, **run).draws


def test_the_first_fault_of_a_continuation_is_the_one_named():
    fit = gt.fit(long_table(COUNTS), holidays="US").fit
    with pytest.raises(gt.InputError, match="y has 3 series, but the fit has 5"):
        fit.update(COUNTS[:3, :4], regressors={"holiday": np.zeros((3, 4))})
    with pytest.raises(gt.InputError, match="samples must be"):
        fit.forecast(4, samples=0)
