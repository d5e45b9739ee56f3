"""Starts a run: directly, or as a Prefect flow."""

import logging
import os
from collections.abc import Iterable
from typing import Any

from noisepipe.common.errors import UsageError, explain
from noisepipe.common.urls import without_secrets
from noisepipe.planning.request import Path, reprocess_request, run_request
from noisepipe.planning.settings import Settings, load_settings
from noisepipe.planning.summary import Summary
from noisepipe.store.workspace import Workspace
from noisepipe.workflow.loop import execute
from noisepipe.workflow.prefect_setup import server_is_configured

log = logging.getLogger("noisepipe")


def run(
    sources: Iterable[Path] | Path, out: Path, *, config: Path | None = None, **settings: Any
) -> Summary:
    """Measure every new or changed source into a workspace, as `noisepipe run` does.

    Parameters
    ----------
    sources
        A file, folder, glob or URL, or several.
    out
        The workspace.
    config
        A settings file.
    **settings
        The keys of docs/settings.md, which overrule it. No Prefect server is started without
        `prefect=True`.

    Returns the summary, which prints as the command's does. `ok` says whether every source was read,
    `sources` and `failed` count them, and `rows` counts the rows by status. Wrong settings raise
    ValueError before any work starts.
    """
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    return launch_run(
        [os.fspath(one) for one in listed], os.fspath(out), load_settings(config, **settings)
    )


def launch_run(sources: list[str], out: str, settings: Settings) -> Summary:
    request = run_request(sources, out, settings)
    if not _wants_prefect(settings):
        return execute(request)
    return _as_flow("measure_archive", settings, sources=sources, out=out)


def launch_reprocess(out: str, where: str | None, settings: Settings) -> Summary:
    request = reprocess_request(out, settings, where)
    if not _wants_prefect(settings):
        return execute(request)
    return _as_flow("reprocess_archive", settings, out=out, where=where)


def _wants_prefect(settings: Settings) -> bool:
    return server_is_configured() if settings.prefect is None else settings.prefect


def flow_parameters(settings: Settings, **parameters: Any) -> dict[str, Any]:
    """Prefect stores and shows a flow's parameters, so they may hold no secret."""
    parameters["settings"] = settings.model_dump(mode="json", exclude_unset=True, by_alias=True)
    for url in (*parameters.get("sources", ()), parameters["out"]):
        if without_secrets(url) != url:
            raise UsageError(
                f"{without_secrets(url)}: Prefect would record this URL's credentials. Put them "
                "in the environment, or give --no-prefect."
            )
    return parameters


def check_prefect_server() -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise UsageError(
                f"the Prefect server at {without_secrets(str(client.api_url))} cannot be reached: "
                f"{explain(error)}. Start it, or give --no-prefect."
            )


def _as_flow(name: str, settings: Settings, **given: Any) -> Summary:
    parameters = flow_parameters(settings, **given)
    Workspace.for_writing(parameters["out"])
    configured = server_is_configured()
    if not configured:
        log.info("Starting Prefect's embedded server.")
        os.environ["PREFECT_SERVER_EPHEMERAL_ENABLED"] = "true"
    from noisepipe import workflow
    from noisepipe.workflow.flows import SourcesFailed

    if configured:
        check_prefect_server()
    if not log.isEnabledFor(logging.DEBUG):
        for handler in logging.getLogger().handlers:  # the console; the server still gets all
            handler.addFilter(_is_quiet)
    try:
        return getattr(workflow, name)(**parameters)
    except SourcesFailed as error:
        return error.summary


def _is_quiet(record: logging.LogRecord) -> bool:
    """Neither a traceback nor a line for every batch; the summary is printed at the end."""
    chatter = record.name == "prefect.task_runs" or hasattr(record, "is_summary")
    return not (record.exc_info or chatter)
