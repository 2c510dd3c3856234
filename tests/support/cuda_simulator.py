"""Run with NUMBA_ENABLE_CUDASIM=1. Prints how far each CUDA launch is from the CPU's, as JSON.

Its argument, JSON too, changes the launcher's sizes.
"""

import json
import sys

import numpy as np

from gputensor.kernels.runtime import cuda_launcher as launcher
from gputensor.kernels.runtime.compiling import around
from gputensor.kernels.runtime.operation import all_operations
from gputensor.kernels.runtime.tuples import leaves, map_tensors
from gputensor.kernels.runtime.verification import outcome


def start(work, template, _, grid, arguments):
    """On row-major copies, for which the CPU's launches have compiled the scalar functions."""
    arrays = map_tensors(lambda tensor: np.ascontiguousarray(tensor.numpy()), arguments)
    launcher.cuda.jit(around(work, template))[grid](arrays)
    for tensor, array in zip(leaves(arguments), leaves(arrays), strict=True):
        if isinstance(array, np.ndarray):
            tensor.numpy()[...] = array


def distance(operation, case):
    def simulate(*arguments):
        operation.launch("cuda", *operation.flatten(arguments))

    pairs = zip(outcome(simulate, case, "cpu"), outcome(operation, case, "cpu"), strict=True)
    return max(
        float(((a - b).abs() / (1 + b.abs())).max())
        for a, b in ((x.double().nan_to_num(-7), y.double().nan_to_num(-7)) for x, y in pairs)
        if a.numel()
    )


launcher.start = start
vars(launcher).update(json.loads(sys.argv[1]))
print(
    json.dumps(
        {
            name: [distance(operation, case) for case in operation.cases()]
            for name, operation in all_operations().items()
        }
    )
)
