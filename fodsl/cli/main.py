"""The `fodsl` command: finds the subcommand, and turns every failure into a message and an exit status."""

import gc
import io
import os
import sys
from importlib import import_module

import click

from fodsl.base.errors import Error, suggest
from fodsl.base.halting import leaves_work_behind
from fodsl.base.version import VERSION
from fodsl.cli.output import print_json

# Each lives in the module of its name, which is loaded only when it is needed.
COMMANDS = [
    "solve",
    "eval",
    "derive",
    "analyze",
    "check",
    "stationary",
    "codegen",
    "compare",
    "methods",
    "examples",
    "cache",
]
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
@click.version_option(VERSION, prog_name="fodsl")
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
        status = _report_errors(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    except OSError as fault:
        # Standard output has failed, and Python would complain again when it flushes it at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(fault, BrokenPipeError):
            return PIPE_CLOSED
        print(f"error: can't write the output: {fault.strerror}", file=sys.stderr)
        return BAD_INPUT
    return status


def _report_errors(arguments: list[str]) -> int:
    try:
        # Not cli.main, which would turn a closed pipe into the status that means "no".
        with cli.make_context("fodsl", list(arguments)) as context:
            return cli.invoke(context) or 0
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.exceptions.NoArgsIsHelpError as asked:
        print(asked.format_message(), file=sys.stderr)
        return BAD_INPUT
    except click.ClickException as misuse:
        where = getattr(misuse, "ctx", None)
        error = Error(misuse.format_message(), hint=where and f"see {where.command_path} --help")
    except MemoryError:
        error = Error("there is not enough memory for this model", hint="check its sizes")
    except OSError as fault:
        if not fault.filename:
            raise
        error = Error(fault.strerror or str(fault), file=str(fault.filename))
    except Error as fault:
        error = fault
    print(f"error: {error}", file=sys.stderr)
    if "--json" in arguments:
        print_json({"error": error.to_dict()})
    return BAD_INPUT


def main() -> None:
    gc.set_threshold(50_000)  # loading makes many objects and no garbage
    if os.environ.get("_FODSL_COMPLETE"):
        cli.main(prog_name="fodsl")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    status = run(sys.argv[1:])
    if leaves_work_behind():
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
