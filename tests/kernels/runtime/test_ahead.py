import subprocess
from unittest import mock

from agreement import on_threads
from zoo import MODELS

from gputensor.kernels.runtime import ahead
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.processes import start_python
from gputensor.models.inputs.traits import traits_of


def test_helpers_start_once_on_the_spare_threads_and_end_with_the_work():
    with mock.patch.object(subprocess, "Popen") as popen:
        ahead.start_helpers()
        with on_threads(1), ahead.compiling_ahead(["a"]):
            ahead.start_helpers()
        with on_threads(3), ahead.compiling_ahead(["a", "b", "c"]):
            assert not popen.called
            ahead.start_helpers()
            ahead.start_helpers()
            assert not popen.return_value.kill.called
    assert [call.args[0][4:] for call in popen.call_args_list] == [["a", "c"], ["b"]]
    assert popen.return_value.kill.call_count == 2


def test_a_helper_leaves_its_kernel_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert start_python(ahead.compile_kernels, "pgds_weights", threads=1).wait() == 0
    assert list(tmp_path.rglob("*pgds_weights*.nbc"))


def test_the_models_name_only_kernels_that_exist():
    named = {name for model, _ in MODELS.values() for name in traits_of(model).later_kernels}
    assert named
    assert named <= all_operations().keys()
