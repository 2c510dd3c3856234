"""Python runs this at its start, in every process that has `machines.environment()`."""

import os

try:
    import machines

    machines.install()
except BaseException:  # Python would print one line, and go on with no mock
    import traceback

    traceback.print_exc()
    os._exit(70)
