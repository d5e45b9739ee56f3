"""What a flow tells Prefect's server, besides its states."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from prefect import get_run_logger
from prefect.events import Event
from prefect.events.clients import get_events_client
from prefect.runtime import flow_run
from prefect.utilities.asyncutils import run_coro_as_sync

from noisepipe.common.text import printable
from noisepipe.monitoring.announced import news
from noisepipe.monitoring.drift import Finding
from noisepipe.store.workspace import Workspace


def announce_drift(workspace: Workspace) -> None:
    with news(workspace) as findings:
        for finding in findings:
            get_run_logger().warning("%s", printable(finding.sentence))
        if findings:
            run_coro_as_sync(_sent([_event(workspace, finding) for finding in findings]))


def _event(workspace: Workspace, finding: Finding) -> Event:
    run = {
        "prefect.resource.id": f"prefect.flow-run.{flow_run.id}",
        "prefect.resource.role": "flow-run",
    }
    return Event.model_validate(
        {
            "event": "noisepipe.drift",
            "resource": {"prefect.resource.id": f"noisepipe.workspace.{workspace.root}"},
            "related": [run],
            "payload": json.loads(json.dumps(finding._asdict(), default=str)),
        }
    )


async def _sent(events: list[Event]) -> None:
    """Each is confirmed. `emit_event` would only queue it."""
    async with get_events_client(checkpoint_every=1) as client:
        for event in events:
            await client.emit(event)


@contextmanager
def warnings_in_the_runs_log() -> Iterator[None]:
    run_log = get_run_logger()

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            run_log.log(record.levelno, "%s", record.getMessage(), extra={"is_summary": True})

    log, handler = logging.getLogger("noisepipe"), Forward(logging.WARNING)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
