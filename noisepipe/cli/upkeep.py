"""The commands that look after a workspace."""

from typing import Annotated

import typer

from noisepipe.cli.app import Folder, app
from noisepipe.cli.output import as_json
from noisepipe.common.errors import UsageError
from noisepipe.common.text import counted, in_bytes, printable

_MOST_SENTENCES = 20


@app.command()
def status(
    folder: Folder,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say what a workspace holds. Exits 3 if something needs a person."""
    from noisepipe import open_catalog
    from noisepipe.store.workspace import Workspace
    from noisepipe.upkeep.status import status_of

    with open_catalog(folder) as catalog:
        found = status_of(Workspace.open(folder), catalog)
    attention, last = found["attention"], found["last_run"]
    if json:
        print(as_json(found))
    else:
        print("{sources:,} sources, {failed:,} failed, {missing:,} missing".format(**found))
        print(
            "{rows:,} rows, {ok:,} ok, {suspect:,} suspect; drift findings: {drift:,}".format(
                **found
            )
        )
        if last:
            print(
                "last run: {started_at:%Y-%m-%d %H:%M} UTC, {state}, {sources:,} processed".format(
                    **last
                )
            )
        print("Needs a person:" if attention else "Nothing needs a person.")
        for sentence in attention[:_MOST_SENTENCES]:
            print("-", printable(sentence))
    raise typer.Exit(3 if attention else 0)


@app.command()
def prune(
    folder: Folder,
    missing: Annotated[
        bool, typer.Option("--missing", help="Forget the missing sources, and delete their copies.")
    ] = False,
    old_copies: Annotated[
        bool, typer.Option("--old-copies", help="Delete the copies that no current row names.")
    ] = False,
    where: Annotated[
        str | None,
        typer.Option(metavar="SQL", help="Only sources with such a row. Alone, it forgets them."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do it. Otherwise it only lists.")] = False,
) -> None:
    """Forget sources and delete copies. The originals are never touched."""
    from noisepipe.store.workspace import Workspace
    from noisepipe.upkeep.prune import Choice, carry_out, plan_of

    if not (missing or old_copies or where):
        if yes:
            raise UsageError("say what to prune: --missing, --old-copies or --where")
        missing = old_copies = True
    workspace = Workspace.open(folder)
    plan = plan_of(workspace, Choice(missing, old_copies, where))
    for one in plan.forgotten:
        print("forget", printable(one.source))
    for group in plan.groups:
        whose = "the LAST copy of the missing source" if group.is_last else "of"
        whose = f"{whose} {group.owner}" if group.owner else "named by no row"
        print(printable(f"delete {group.name} ({in_bytes(group.size)}), {whose}"), flush=True)
    groups = list(carry_out(workspace, plan)) if yes else plan.groups
    sources, copies = counted(len(plan.forgotten), "source"), counted(len(groups), "Zarr group")
    size = in_bytes(sum(group.size for group in groups))
    if yes:
        print(f"Forgot {sources}, and deleted {copies} of {size}.")
    else:
        print(f"With --yes, this would forget {sources}, and delete {copies} of {size}.")
    if plan.spared:
        print(f"A run is going on, so {plan.spared:,} that no row names yet are left alone.")


@app.command()
def compact(folder: Folder) -> None:
    """Merge the catalog's files. It is safe while runs go on."""
    from noisepipe.catalog.compact import compact
    from noisepipe.store.workspace import Workspace

    before, after = compact(Workspace.open(folder))
    print(f"{counted(before, 'file')} before, {after:,} now.")
