"""The `tsi` command. Each subcommand imports what it needs when it runs, so that `--help` is instant."""

import logging
import sys
import warnings
from collections import Counter
from functools import cache
from typing import Any

import click

from ensemble import process
from ensemble.cli import answers, backtests, examples, exports, fits, runs, studies
from ensemble.errors import InputError, RunError, StudyWarning


class _Commands(click.Group):
    """A group of commands in which an option that takes one value may be given only once."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _refuse_repeats(command, click.Context(command, parent=ctx, info_name=name), arguments)
        return name, command, arguments


def _refuse_repeats(command: click.Command, context: click.Context, arguments: list[str]) -> None:
    """Refuse an option that is given twice and takes one value, of which click would silently keep the last."""
    try:
        *_, given = command.make_parser(context).parse_args(list(arguments))
    except click.UsageError:
        return  # the command reports it, with its own usage
    for option, times in Counter(given).items():
        if times > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            raise InputError(f"{option.opts[-1]} is given {times} times, and takes one value; give it once")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tsi-ensemble")
def tsi() -> None:
    """Ensembles of time-since-infection epidemic models."""


for _command in (
    examples.example,
    studies.schema,
    studies.check,
    studies.optimize,
    fits.fit,
    fits.compare,
    backtests.backtest,
    runs.run,
    runs.status,
    *answers.COMMANDS,
    exports.export,
    exports.validate,
):
    tsi.add_command(_command)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stand in for `warnings.showwarning`, to print each message once and without its source."""
    _warn_once(str(message))


@cache
def _warn_once(message: str) -> None:
    click.echo(f"warning: {message}", err=True)


class _CompilingNotice(logging.Handler):
    """Says once that kernels are being compiled, which is otherwise a long silence."""

    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger("kernels").removeHandler(self)
        click.echo("Compiling for this kind of model. That can take 20 seconds or so, and is done only once.", err=True)


def main() -> None:
    """Run the `tsi` command, and exit with 0 when all is done, 2 for bad input, and 1 for anything else."""
    process.configure()
    warnings.showwarning = _show_warning
    warnings.simplefilter("always", StudyWarning)
    logging.getLogger("kernels").setLevel(logging.INFO)
    logging.getLogger("kernels").addHandler(_CompilingNotice())
    try:
        tsi()
    except (InputError, RunError, OSError, MemoryError) as error:
        click.echo(f"error: {str(error) or 'out of memory'}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
