"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import atexit
import gc
import sys

from gputensor.cli.commands import app
from gputensor.terminal import missing_package


def main() -> None:
    # Importing torch makes many objects that stay. Searching them for cycles again and again, and
    # once more at the exit, only slows a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="gputensor")
    except ModuleNotFoundError as error:  # a checkout may be run without being installed
        if (package := missing_package(error)) is None:
            raise
        sys.exit(f"error: this command needs the package {package}; run pip install {package}")
