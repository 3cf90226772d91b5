"""The ``statespace`` command: parse, call the library, print.

Until `main` begins, Ctrl-C gives a traceback. So this module imports next to nothing before then.
"""

import errno
import gc
import sys
import warnings
from collections.abc import Sequence

from statespace._collector import collector_paused

__all__ = ["main"]

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 if done, 2 for bad input, and 3 if saved but not converged."""
    try:
        from statespace.cli.console import safe_streams

        with safe_streams() as output:
            status = _run(arguments)
            output.flush()
            if output.failure is None:
                return status
            # The reader, such as `head`, has seen enough. Windows calls that an invalid argument.
            if output.failure.errno in (errno.EPIPE, errno.EINVAL):
                return status or _PIPE_CLOSED
            print(f"Error: the output could not be printed ({output.failure}).", file=sys.stderr)
            return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED


def _run(given: Sequence[str] | None) -> int:
    from statespace.cli.interrupts import plain_interrupts
    from statespace.errors import ConvergenceWarning, InputError, ModelWarning, PriorWarning

    arguments = sys.argv[1:] if given is None else given
    try:
        with plain_interrupts(), warnings.catch_warnings():
            with collector_paused():
                from statespace.cli.parser import build_parser

                parsed = build_parser(arguments[0] if arguments else "").parse_args(arguments)
                from statespace.cli import commands, invasions, phenology, series, viability

                if given is None:  # the process is ours, and what it has imported lasts as long
                    gc.freeze()

            for said_by_the_commands in (ConvergenceWarning, PriorWarning, ModelWarning):
                warnings.simplefilter("ignore", said_by_the_commands)
            name = parsed.command.replace("-", "_")
            homes = (commands, invasions, phenology, series, viability)
            module = next(m for m in homes if hasattr(m, name))
            return getattr(module, name)(parsed) or 0
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError:
        print("Error: out of memory. Ask for fewer steps, draws or workers.", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt as stop:
        # Work that can be resumed has noted how.
        print("Stopped.", *getattr(stop.__cause__ or stop, "__notes__", ()), file=sys.stderr)
        return _INTERRUPTED
