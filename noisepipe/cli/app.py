"""The application that the commands join."""

from typing import Annotated

import typer

from noisepipe import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Folder = Annotated[str, typer.Argument(metavar="DIR", help="The workspace: a folder or URL.")]
Sources = Annotated[
    list[str], typer.Argument(metavar="SOURCE...", help="Files, folders, globs or URLs.")
]
Out = Annotated[str, typer.Option("--out", metavar="DIR", help="The workspace to write.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"noisepipe {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Show tracebacks.")] = False,
) -> None:
    """Measure the sensor noise of every image in an archive, from the images alone.

    Exit codes: 0 all read; 1 some sources failed; 2 wrong usage; 3 a check has a finding.
    """
