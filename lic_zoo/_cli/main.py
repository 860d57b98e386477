"""The entry point of `lic-zoo`, and its list of commands."""

import sys
import warnings
from collections.abc import Sequence

import typer

from lic_zoo._cli import (
    catalog,
    coding,
    evaluate,
    export,
    figures,
    info,
    plugins,
    train,
)
from lic_zoo._utils.progress import say
from lic_zoo.errors import LicError, LicWarning

app = typer.Typer(
    help="Learned image compression from interchangeable components.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(coding.compress)
app.command()(coding.decompress)
app.command()(info.info)
app.command()(export.export)
app.command("list")(catalog.list_installed)
app.command()(catalog.show)
app.command()(train.train)
app.command("eval")(evaluate.evaluate)
app.command()(evaluate.report)
app.command()(figures.compare)
app.command()(evaluate.study)
app.command()(figures.inspect)
app.command()(plugins.new_plugin)
app.command()(plugins.check)
app.command()(figures.demo)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A `LicError` is printed as one message, without a traceback."""
    for stream in (sys.stdout, sys.stderr):
        # A console may be unable to print λ, and a file name may contain undecodable bytes.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", LicWarning)
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # Importing CompressAI warns.
        warnings.filterwarnings("ignore", ".*decompression bomb")  # --max-pixels handles this.
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            app(arguments, prog_name="lic-zoo")
        except LicError as error:
            say(f"error: {error}")
            sys.exit(1)
