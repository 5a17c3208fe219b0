"""The command line. Nothing heavy is imported until a command runs, so that --help is instant."""

import io
import sys
import warnings
from collections.abc import Sequence

from skewfield.cli.arguments import parser
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.importing import import_quickly


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # A console may lack the letters of a column's name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(words)
    arguments.words = words
    arguments.notes = []

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        if str(message) not in arguments.notes:
            arguments.notes.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SkewfieldWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            commands = import_quickly("skewfield.cli.commands")
            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt as error:
        _explain("Interrupted. Every file already written is complete.", error)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        is_expected = isinstance(error, InputError | OSError)
        detail = f"{type(error).__name__}: {error} (--debug shows where)"
        _explain(f"error: {error if is_expected else detail}", error)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _explain(message: str, error: BaseException) -> None:
    """Say why the command stopped, and where that left its files."""
    print(message, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
