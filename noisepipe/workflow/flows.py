"""The run as Prefect flows, with one task for each batch of sources."""

from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import Failed
from prefect.utilities.annotations import quote

from noisepipe.common.errors import ClusterError, NoisepipeError
from noisepipe.common.location import Location
from noisepipe.common.text import counted, printable
from noisepipe.planning.jobs import Batch
from noisepipe.planning.outcomes import Outcome, Result
from noisepipe.planning.request import Request, reprocess_request, run_request
from noisepipe.planning.settings import load_settings
from noisepipe.planning.summary import Summary
from noisepipe.store.workspace import Workspace
from noisepipe.workflow.events import announce_drift, warnings_in_the_runs_log
from noisepipe.workflow.loop import RunBatch, execute


class SourcesFailed(NoisepipeError):
    """The run went to its end, and some sources failed, now or before."""

    def __init__(self, summary: Summary) -> None:
        super().__init__(summary)
        self.summary = summary


def _run_name() -> str:
    workspace = printable(Location.of(flow_run.parameters["out"]).name)
    return f"{workspace} {flow_run.scheduled_start_time:%Y-%m-%d %H:%M:%S}"


@flow(name="noisepipe-measure", flow_run_name=_run_name, persist_result=False)
def measure_archive(
    sources: list[str | Path] | str | Path,
    out: str | Path,
    config: str | Path | None = None,
    settings: dict[str, Any] | None = None,
    drift: bool = False,
) -> Summary:
    """Measure the noise of every new or changed source, and commit it to the catalog.

    Args:
        sources: Files, folders, globs or URLs.
        out: The workspace.
        config: A settings file.
        settings: Keys of the settings file, which overrule it.
        drift: Emit a `noisepipe.drift` event for each finding that has not had one.
    """
    return _finished(run_request(sources, out, load_settings(config, **(settings or {}))), drift)


@flow(name="noisepipe-reprocess", flow_run_name=_run_name, persist_result=False)
def reprocess_archive(
    out: str | Path,
    where: str | None = None,
    config: str | Path | None = None,
    settings: dict[str, Any] | None = None,
) -> Summary:
    """Measure a workspace's sources again, from their Zarr copies.

    Args:
        out: The workspace.
        where: An SQL condition on the `noise` view, which selects the sources.
        config: A settings file.
        settings: Keys of the settings file, which overrule it.
    """
    return _finished(reprocess_request(out, load_settings(config, **(settings or {})), where))


def _finished(request: Request, drift: bool = False) -> Summary:
    with warnings_in_the_runs_log():
        summary = execute(request, _as_task)
    if drift and request.out:
        announce_drift(Workspace.open(request.out))
    get_run_logger().info("%s", summary, extra={"is_summary": True})
    # Indented, Markdown shows the file names as they are.
    text = "\n".join(f"    {line}" for line in str(summary).splitlines())
    create_markdown_artifact(f"# Run {summary.run}\n\n{text}\n", key="noisepipe-summary")
    if not summary.ok:
        raise SourcesFailed(summary)
    return summary


def _as_task(run: RunBatch, batch: Batch) -> list[Result]:
    outcomes: list[Result] = []
    more = f" and {len(batch.jobs) - 1} more" if batch.jobs[1:] else ""
    name = printable(batch.jobs[0].path) + (" (a part)" if batch.jobs[0].part else more)
    state = _measure_batch(name, quote((run, batch, outcomes)), return_state=True)
    if not outcomes:
        state.result()
    return outcomes


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    """A source's own passing errors have been retried in the worker already."""
    return isinstance(state.data, ClusterError)


@task(
    name="measure-batch",
    task_run_name="{name}",
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=2,
    retry_delay_seconds=2,
    retry_condition_fn=_may_pass,
)
def _measure_batch(name: str, work: Any) -> Any:
    """The rows leave through `outcomes`, so that Prefect neither walks nor keeps them."""
    run, batch, outcomes = work.unquote() if isinstance(work, quote) else work
    outcomes += run(batch)
    failed = [message for o in outcomes if isinstance(o, Outcome) and (message := o.failure)]
    for message in failed:
        get_run_logger().warning("%s", printable(message))
    if failed:
        return Failed(message=f"{counted(len(failed), 'source')} of {len(outcomes)} failed")
    return None
