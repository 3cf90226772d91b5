"""The ``statespace`` command: parse, call the library, print."""

import os
import sys
import warnings
from collections.abc import Sequence

from statespace.cli.parser import build_parser
from statespace.errors import ConvergenceWarning, InputError

__all__ = ["main"]

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 if done, 2 for bad input, and 3 if saved but not converged."""
    arguments = sys.argv[1:] if arguments is None else arguments
    parsed = build_parser(arguments[0] if arguments else "").parse_args(arguments)
    from statespace.cli import commands

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the commands say it themselves
            return getattr(commands, parsed.command)(parsed) or 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return _PIPE_CLOSED
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError:
        print("Error: out of memory. Ask for fewer steps, draws or workers.", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Stopped. A fit goes on if you repeat it with --resume.", file=sys.stderr)
        return _INTERRUPTED
