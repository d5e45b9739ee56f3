"""The commands that read pixels."""

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import fields
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import typer

from noisepipe.catalog.schema import COLUMNS
from noisepipe.cli import flags
from noisepipe.cli.app import Folder, Sources, app
from noisepipe.cli.output import Format, Style, print_rows
from noisepipe.cli.tables import NOISE, Table, print_fitted, print_notes, print_results
from noisepipe.common.errors import UsageError, explain
from noisepipe.common.text import printable
from noisepipe.report.digits import Number, rounded

_DEMO = Table("path channel status a true_a level sigma true_sigma off")
_MOST_NOTES = 8


@app.command()
@flags.with_settings(flags.FOR_RUN)
def run(
    settings: Any,
    sources: Sources,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="The workspace to write.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be measured and copied.")
    ] = False,
) -> None:
    """Measure every new or changed source, into a workspace."""
    if dry_run:
        _preview(sources, out, settings)
    if out is None:
        raise UsageError("give the workspace to write, with --out DIR")
    from noisepipe.workflow.launch import launch_run

    _conclude(launch_run(sources, out, settings))


def _preview(sources: list[str], out: str | None, settings: Any) -> None:
    from noisepipe.planning.request import run_request
    from noisepipe.workflow.preview import COLUMNS, preview

    rows, lines, ok = preview(run_request(sources, out, settings))
    if rows:
        print_fitted(rows, Table(" ".join(COLUMNS)))
        print()
    print(*map(printable, lines), sep="\n")
    raise typer.Exit(0 if ok else 1)


@app.command()
@flags.with_settings(flags.FOR_REPROCESS)
def reprocess(
    settings: Any,
    folder: Folder,
    where: Annotated[
        str | None, typer.Option(metavar="SQL", help="Only sources with such a row in `noise`.")
    ] = None,
) -> None:
    """Run other methods or settings on a workspace's Zarr copies."""
    from noisepipe.workflow.launch import launch_reprocess

    _conclude(launch_reprocess(folder, where, settings))


def _conclude(summary: Any) -> None:
    print(summary)
    raise typer.Exit(0 if summary.ok else 1)


@app.command()
@flags.with_settings(flags.FOR_ESTIMATE)
def estimate(
    settings: Any,
    files: Annotated[list[str], typer.Argument(metavar="FILE...")],
    as_json: Annotated[bool, typer.Option("--json", help="Print every column, as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw one plane.")] = None,
) -> None:
    """Print the noise of a file's planes. No workspace is written."""
    from noisepipe.measuring.direct import file_rows

    _keep_inputs(files, [plot] if plot else [], "--plot")
    rows = file_rows(files, settings)
    if as_json:
        print_rows(rows, [column.name for column in COLUMNS], Style.json)
    else:
        print_results(rows if files[1:] else [row | {"path": None} for row in rows], NOISE)
        notes = dict.fromkeys(row["message"] for row in rows if row["status"] != "failed")
        print_notes(list(notes)[:_MOST_NOTES])
    if failed := dict.fromkeys(row["message"] for row in rows if row["status"] == "failed"):
        print(
            *(f"noisepipe: {printable(message)}" for message in failed), sep="\n", file=sys.stderr
        )
        raise typer.Exit(1)
    if plot:
        from noisepipe.cli.plotting import plot_one_plane

        plot_one_plane(files[0], settings, plot, rows)


def _keep_inputs(inputs: Sequence[str], outputs: Iterable[Path], flag: str) -> None:
    for output, given in product(outputs, map(os.path.expanduser, inputs)):
        if output.exists() and os.path.exists(given) and output.samefile(given):
            raise UsageError(
                f"{given} is an input, and would be overwritten: choose another {flag}"
            )


@app.command()
def chart(
    file: Annotated[str, typer.Argument(metavar="FILE", help="An image of a chart.")],
    patches: Annotated[str, typer.Option(metavar="FILE", help="Rectangles or a grid, in CSV.")],
    dark: Annotated[str | None, typer.Option(metavar="FILE", help="A dark frame.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For plots and tables.")] = Path("chart"),
    style: Format = Style.table,
) -> None:
    """Compare a chart's noise with the Poisson and Gaussian models, by their quantiles."""
    from noisepipe import ChartAnalysis, analyze_chart

    tables = [out / f"{table.name}.csv" for table in fields(ChartAnalysis)]
    _keep_inputs([patches], tables, "--out")
    analysis = analyze_chart(file, patches, dark)
    written = analysis.save(out)
    if style is Style.table:
        print_rows(analysis.fits, list(analysis.fits[0]))
        print()
    print_rows(analysis.tail_ratios, list(analysis.tail_ratios[0]), style)
    print("Wrote", *(printable(str(path)) for path in written), file=sys.stderr)


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR")] = Path("demo"),
    prefect: Annotated[bool, typer.Option(help="Run as a Prefect flow.")] = True,
) -> None:
    """Simulate a small archive, measure it, and print the estimates beside the truth."""
    from noisepipe import open_catalog
    from noisepipe.cli.demo_archive import write_archive
    from noisepipe.planning.settings import load_settings
    from noisepipe.workflow.launch import launch_run

    archive, out = folder / "demo-archive", folder / "workspace"
    try:
        truth = write_archive(archive)
    except OSError as error:
        raise UsageError(f"{folder} cannot be written: {explain(error)}") from error
    summary = launch_run([str(archive)], str(out), load_settings(prefect=prefect))
    with open_catalog(out) as catalog:
        query = "FROM noise WHERE run = ? AND sigma IS NOT NULL ORDER BY path, plane"
        rows = catalog.sql(query, [summary.run]).to_pylist()
    for row in rows:
        a, b = truth[row["path"]]
        sigma = (a * row["level"] + b) ** 0.5
        row |= {"true_a": float(a), "true_sigma": rounded(sigma, row["sigma_error"])}
        row["off"] = Number(f"{row['sigma'] / sigma - 1:+.1%}")
    print_results(rows, _DEMO)
    print()
    _conclude(summary)
