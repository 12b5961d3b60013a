"""The list of commands, and how failures become messages and exit statuses."""

import atexit
import gc
import os
import sys
import warnings
from contextlib import nullcontext
from typing import Annotated, Any, NoReturn

import typer

from pipeline.cli import documents, run
from pipeline.cli.store_commands import replay, report, status, verify
from pipeline.cli.study_commands import cluster_files, mesh, new, plan, studies
from pipeline.clusters.node import ONE_THREAD
from pipeline.clusters.signals import stopping_on_signals

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's 700, they take a tenth of the imports' time

app = typer.Typer(
    help="Monte Carlo for stochastic delay differential equations. Try: sdde studies",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (run.run, plan, mesh, studies, new, status, verify, replay, report, cluster_files):
    app.command(short_help=(command.__doc__ or "").partition(".")[0])(command)


def _print_version(asked: bool) -> None:
    if asked:
        from sddecore import __version__

        print(f"sdde-pipeline {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr, flush=True)


def _fail(error: Exception, code: int) -> NoReturn:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(code)


def main() -> None:
    """Exit with 0 when done, 2 on bad input, 1 on a failure, 130 on Ctrl-C, 143 on SIGTERM."""
    for name, threads in ONE_THREAD.items():  # the CPUs are for the workers
        os.environ.setdefault(name, threads)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # collecting the libraries on the way out is slow
    warnings.showwarning = _show_warning
    if hasattr(sys.stdout, "reconfigure"):  # a batch job's locale may lack Greek letters
        sys.stdout.reconfigure(errors="backslashreplace")
    with documents.printing_one_document() if documents.is_asked(sys.argv) else nullcontext():
        _run_command()


def _run_command() -> None:
    try:
        with stopping_on_signals():
            app(prog_name="sdde")
    except Exception as error:
        from pipeline.errors import RunError
        from sddecore.errors import InputError

        if isinstance(error, InputError | RunError):
            _fail(error, 2 if isinstance(error, InputError) else 1)
        if isinstance(error, MemoryError):
            from pipeline.execution.memory import own_shortage

            _fail(own_shortage(error), 1)
        raise
