"""`noisepipe serve`: the run, on a schedule."""

import hashlib
import re
import time
from contextlib import suppress
from datetime import timedelta
from typing import Annotated, Any

import typer

from noisepipe.cli import flags
from noisepipe.cli.app import Out, Sources, app
from noisepipe.common.errors import UsageError

_SETTLE = 30  # seconds
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


@app.command()
@flags.with_settings(tuple(key for key in flags.FOR_RUN if key != "prefect"))
def serve(
    settings: Any,
    sources: Sources,
    out: Out,
    cron: Annotated[
        str | None, typer.Option(metavar="EXPR", help="Such as '0 2 * * *', in UTC.")
    ] = None,
    interval: Annotated[
        str | None, typer.Option(metavar="TIME", help="Seconds, or such as 10m, 2h, 1d.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The deployment's. Default: the workspace's, made unique.")
    ] = None,
    drift: Annotated[
        bool, typer.Option("--drift", help="Emit a Prefect event for new drift.")
    ] = False,
) -> None:
    """Register a Prefect deployment that runs on a schedule, and serve it."""
    from noisepipe.planning.request import run_request
    from noisepipe.store.workspace import Workspace
    from noisepipe.workflow.launch import check_prefect_server, flow_parameters
    from noisepipe.workflow.prefect_setup import server_is_configured

    if (cron is None) == (interval is None):
        raise UsageError("give either --cron or --interval")
    period = None if interval is None else _period(interval)
    roots = run_request(sources, out, settings).roots or []
    if not server_is_configured():
        raise UsageError(
            "a schedule needs a Prefect server. Start one with `prefect server start`, and set "
            "PREFECT_API_URL=http://127.0.0.1:4200/api"
        )
    from noisepipe.workflow import measure_archive

    # isort: split
    from prefect.schedules import Cron, Interval
    from prefect.types.entrypoint import EntrypointType

    try:
        schedule = Interval(period) if period else Cron(cron or "")
    except ValueError:
        raise UsageError(f"--cron {cron!r} is not a cron expression, such as '0 2 * * *'") from None
    check_prefect_server()
    workspace = Workspace.for_writing(out).root
    urls = [root.target.url for root in roots]
    parameters = flow_parameters(settings, sources=urls, out=workspace.url, drift=drift)
    parameters["settings"].setdefault("settle", _SETTLE)
    described: Any = {"parameters": parameters, "entrypoint_type": EntrypointType.MODULE_PATH}
    chosen = re.sub(r"[^\w -]+", "-", name or workspace.name)
    if not (
        other := _workspace_of(chosen)
    ):  # claim it, and see whether a twin did at the same time
        measure_archive.to_deployment(chosen, **described).apply()  # type: ignore[union-attr]
        time.sleep(1)
        other = _workspace_of(chosen)
    if other != workspace.url:
        if name:
            raise UsageError(
                f"the deployment {chosen} serves the workspace {other}: choose another --name"
            )
        chosen += f"-{hashlib.sha256(str(workspace).encode()).hexdigest()[:6]}"
    measure_archive.serve(
        chosen, schedule=schedule, limit=1, print_starting_message=True, **described
    )


def _workspace_of(deployment: str) -> str | None:
    from prefect.client.orchestration import get_client
    from prefect.exceptions import ObjectNotFound

    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        found = client.read_deployment_by_name(f"noisepipe-measure/{deployment}")
        return str(found.parameters.get("out", "of another program"))
    return None


def _period(text: str) -> timedelta:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd]?)", text)
    if not found or not 0 < float(found[1]) < 1e8:
        raise UsageError(f"--interval {text!r} is not a time, such as 600, 10m, 2h or 1d")
    return timedelta(seconds=float(found[1]) * _UNITS[found[2]])
