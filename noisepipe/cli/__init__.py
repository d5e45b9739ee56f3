"""The `noisepipe` command. A command imports what it needs when it runs: `--help` is quick."""

import gc
import io
import logging
import os
import signal
import sys

from noisepipe.cli import measuring, querying, serving, upkeep  # noqa: F401  # they register commands
from noisepipe.cli.app import app
from noisepipe.common.errors import NoisepipeError, UsageError, explain
from noisepipe.common.text import printable


def main() -> None:
    gc.set_threshold(10_000)  # collecting while libraries load would take a tenth of the start
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        run_command(sys.argv[1:])
    finally:
        gc.freeze()  # collecting every library's objects at exit would take 0.4 s


def run_command(given: list[str]) -> None:
    # Taken out here, so that it works before and after the command's name.
    arguments = [argument for argument in given if argument not in ("--verbose", "-v")]
    log = logging.getLogger("noisepipe")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.DEBUG if arguments != given else logging.INFO)
    log.propagate = False
    for command in app.registered_commands:  # else the list of commands cuts their sentences
        command.short_help = str(command.callback.__doc__).partition("\n\n")[0]
    try:
        app(arguments, prog_name="noisepipe")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        log.debug("", exc_info=True)
        known = isinstance(error, NoisepipeError)
        message = str(error) if known else f"{explain(error)}; --verbose shows where"
        print("noisepipe:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
