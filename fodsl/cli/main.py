"""The `fodsl` command: finds the subcommand, and turns every failure into a message and an exit status."""

import io
import os
import sys
from importlib import import_module

import click

import fodsl
from fodsl.cli.output import print_json
from fodsl.errors import Error, suggest

# Each lives in the module of its name, which is loaded only when it is needed.
COMMANDS = ["solve", "eval", "derive", "analyze", "check", "stationary", "compare", "methods", "examples", "cache"]
BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 2, 130, 141


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name in COMMANDS:
            return import_module(f"fodsl.cli.{name}").command
        if not ctx.resilient_parsing:
            hint = "write fodsl solve MODEL" if name.endswith(".fo") else suggest(name, COMMANDS)
            raise Error(f"there is no command called {name}", hint=hint or f"the commands are {', '.join(COMMANDS)}")
        return None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(fodsl.__version__, prog_name="fodsl")
def cli() -> None:
    """Solves optimisation models, and says what kind of point it reached.

    \b
    Example:
      fodsl examples decay
      fodsl solve decay.fo
    """


def run(arguments: list[str]) -> int:
    """The exit status: 0 success, 1 the answer is no, 2 bad input, 130 interrupted."""
    try:
        status = cli.main(arguments, prog_name="fodsl", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except click.exceptions.NoArgsIsHelpError as asked:
        print(asked.format_message(), file=sys.stderr)
        return BAD_INPUT
    except click.ClickException as misuse:
        context = getattr(misuse, "ctx", None)
        error = Error(misuse.format_message(), hint=context and f"see {context.command_path} --help")
    except (click.Abort, KeyboardInterrupt):
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except MemoryError:
        error = Error("there is not enough memory for this model", hint="check its sizes")
    except OSError as fault:
        _discard_output()
        error = Error(fault.strerror or str(fault), file=fault.filename and str(fault.filename))
    except Error as fault:
        error = fault
    print(f"error: {error}", file=sys.stderr)
    if "--json" in arguments:
        print_json({"error": error.to_dict()})
    return BAD_INPUT


def _discard_output() -> None:
    """Standard output may be what failed, and Python would complain when it flushes it at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
