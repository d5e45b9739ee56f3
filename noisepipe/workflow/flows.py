"""The pipeline's steps as Prefect flows, with one task for each batch of sources."""

from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.states import Failed
from prefect.utilities.annotations import quote

from noisepipe.errors import NoisepipeError
from noisepipe.pipeline.job import Batch, Outcome
from noisepipe.pipeline.runner import Request, RunBatch, execute, reprocess_request, run_request
from noisepipe.pipeline.summary import Summary
from noisepipe.settings import load_settings
from noisepipe.text import counted, printable


class SourcesFailed(NoisepipeError):
    """The run went to its end, and some sources have `failed` rows."""

    def __init__(self, summary: Summary) -> None:
        super().__init__(summary)
        self.summary = summary


@flow(name="noisepipe-measure", persist_result=False)
def measure_archive(
    sources: list[str],
    out: str,
    config: str | None = None,
    settings: dict[str, Any] | None = None,
) -> Summary:
    """Measure the noise of every new or changed source, and commit it to the catalog.

    Args:
        sources: Files, folders, globs or URLs.
        out: The workspace.
        config: A settings file.
        settings: Keys of the settings file, which overrule it.
    """
    return _finished(run_request(sources, out, load_settings(config, **(settings or {}))))


@flow(name="noisepipe-reprocess", persist_result=False)
def reprocess_archive(
    out: str,
    where: str | None = None,
    config: str | None = None,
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


def _finished(request: Request) -> Summary:
    summary = execute(request, _as_task)
    get_run_logger().info("%s", summary)
    # Indented, Markdown shows the file names as they are.
    text = "\n".join(f"    {line}" for line in str(summary).splitlines())
    create_markdown_artifact(f"# Run {summary.run}\n\n{text}\n", key="noisepipe-summary")
    if summary.failed:
        raise SourcesFailed(summary)
    return summary


def _as_task(run: RunBatch, batch: Batch) -> list[Outcome]:
    outcomes: list[Outcome] = []
    more = f" and {len(batch.jobs) - 1} more" if batch.jobs[1:] else ""
    name = printable(batch.jobs[0].path) + more
    state = _measure_batch(name, quote((run, batch, outcomes)), return_state=True)
    if not outcomes:
        state.result()
    return outcomes


@task(name="measure-batch", task_run_name="{name}", cache_policy=NO_CACHE, persist_result=False)
def _measure_batch(name: str, work: Any) -> Any:
    """The rows leave through `outcomes`, so that Prefect neither walks nor keeps them."""
    run, batch, outcomes = work.unquote() if isinstance(work, quote) else work
    outcomes += run(batch)
    failed = {
        o.source: row["message"] for o in outcomes for row in o.rows if row["status"] == "failed"
    }
    for message in failed.values():
        get_run_logger().warning("%s", printable(message))
    if failed:
        return Failed(message=f"{counted(len(failed), 'source')} of {len(outcomes)} failed")
    return None
