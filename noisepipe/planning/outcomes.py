"""What the workers answer."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from noisepipe.catalog.schema import Row
from noisepipe.common.errors import SourceError
from noisepipe.planning.jobs import Context, Job, Part, Task

TRANSIENT = "transient"  # the flag of a failure that the next run tries again
NO_PLANES = "no_planes"  # the flag of a source of which nothing is selected
_NOT_THE_FILES_FAULT = {TRANSIENT, "hung", "crashed"}  # if its content was read well before


@dataclass
class Outcome:
    """All of one source's rows. They are committed together or not at all."""

    source: str
    rows: list[Row] = field(default_factory=list)
    table: Any = None  # further rows, in Arrow: those of its parts

    def __len__(self) -> int:
        return len(self.rows) + (0 if self.table is None else len(self.table))

    def column(self, name: str) -> list[Any]:
        more = [] if self.table is None else self.table[name].to_pylist()
        return [row.get(name) for row in self.rows] + more

    @property
    def failure(self) -> str | None:
        statuses = self.column("status")
        return self.column("message")[statuses.index("failed")] if "failed" in statuses else None


class Split(NamedTuple):
    """The source goes on: in these parts of `job`, and after them in `job` itself."""

    job: Job
    parts: tuple[Part, ...] = ()


Result = Outcome | Split | None  # None for a part that is done


def base_row(job: Job, task: Task, context: Context) -> Row:
    return (
        task.columns
        | job.membership.columns(task)
        | {
            "source": job.source,
            "path": job.path,
            "fingerprint": job.fingerprint,
            "signs": job.signs,
            "digest": job.digest,
            "found_at": job.found_at or context.started_at,
            "missing_since": job.missing_since,
            "attempt": job.attempt,
            "run": context.run,
            "labels": job.labels,
            **job.labelled.model_dump(exclude_none=True),
            "processed_at": datetime.now(UTC),
            "store": job.store,
        }
    )


def failure(job: Job, context: Context, error: SourceError) -> Outcome:
    cause = {
        "status": "failed",
        "flags": [error.flag, *([TRANSIENT] if error.retry else [])],
        "message": f"{job.source}: {error}",
        "store": None if job.make_copy else job.store,
    }
    if error.flag == NO_PLANES:
        cause |= {"status": "skipped", "plane": "", "message": str(error)}
    return Outcome(job.source, [base_row(job, task, context) | cause for task in job.tasks])


def sparing_good_rows(outcome: Outcome, job: Job) -> Outcome:
    """A failure that is not the file's fault goes straight to `history`, below the good attempt."""
    spared = {
        row["method"] for row in outcome.rows if row["method"] in job.sound and _is_mishap(row)
    }
    if not spared:
        return outcome
    rows = [row for row in outcome.rows if row["method"] not in spared]
    for row in outcome.rows:
        if row["method"] in spared and _is_mishap(row):
            rows.append(row | {"attempt": job.sound[row["method"]] - 1})
    table = outcome.table
    if table is not None:
        table = table.filter([name not in spared for name in table["method"].to_pylist()])
    return Outcome(outcome.source, rows, table)


def _is_mishap(row: Row) -> bool:
    return row["status"] == "failed" and not _NOT_THE_FILES_FAULT.isdisjoint(row["flags"])
