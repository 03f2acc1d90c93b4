"""The command line: arguments in, tables and progress out."""

import gc
import io
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from policyopt.cli.arguments import parser
from policyopt.cli.commands import BAD_INPUT, COMMANDS, INTERRUPTED, NO_ANSWER
from policyopt.errors import InputError, PolicyoptError, SimulationError, cause_of
from policyopt.jobs import allow_forks, running_on

SMALLER = "use fewer labels, stages, decisions, runs or workers, or a shorter horizon"


def run() -> int:
    """The entry point of the command line, which owns its process and so may tune it and fork it."""
    allow_forks()
    gc.set_threshold(100_000)  # collecting garbage less often saves a tenth of the time
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no more are ever used, and they spin while they start
    status = main()
    gc.freeze()
    return status


@contextmanager
def _tracing(arguments: Namespace) -> Iterator[None]:
    """With `--verbose`, send what the package logs to standard error."""
    log = logging.getLogger("policyopt")
    handler = logging.StreamHandler()
    level = log.level
    if arguments.verbose:
        handler.setFormatter(logging.Formatter("%(message)s"))
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console that lacks £ should still show the answer
    arguments = parser().parse_args(argv)
    try:
        with running_on(arguments.workers, arguments.scheduler), _tracing(arguments):
            status = COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
    except PolicyoptError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError | SimulationError) else NO_ANSWER
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "bad_alloc" not in str(error):  # CasADi's and LLVM's word for it
            raise
        print(f"error: ran out of memory ({cause_of(error)}); {SMALLER}", file=sys.stderr)
        return NO_ANSWER
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader has gone, as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status
