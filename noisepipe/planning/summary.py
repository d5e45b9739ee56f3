"""What a run did, as it goes and at its end."""

from collections import Counter
from dataclasses import dataclass, field

from noisepipe.common.result import STATUSES
from noisepipe.common.text import counted, printable
from noisepipe.planning.outcomes import NO_PLANES, Outcome

_LISTED, _KINDS = 20, 8
_OTHERS = {
    "unchanged": "unchanged",
    "moved": "moved or renamed, and known by their content",
    "missing": "newly missing (`noisepipe prune --missing` forgets them)",
    "out_of_reach": "missing and without a copy, left as they are",
    "failed_before": "failed before and unchanged (--retry-failed reads them again)",
    "waiting": "still being written, left for the next run",
    "excluded": "excluded by pattern",
    "passed_over": "passed over",
}
WAITING, EXCLUDED = "still being written", "excluded by pattern"
EMPTY = "it holds no image, though the catalog has some in it: is it mounted?"


@dataclass
class Summary:
    run: str
    workspace: str
    sources: int = 0  # measured, or failed on
    failed: int = 0
    seconds: float = 0
    rows: Counter[str] = field(default_factory=Counter)  # by status
    others: Counter[str] = field(default_factory=Counter)  # what needed no work, by reason
    failures: list[str] = field(default_factory=list)  # the first few messages
    unselected: int = 0  # sources of which the settings select no plane
    first_unselected: str = ""
    passed: Counter[str] = field(default_factory=Counter)  # `others["passed_over"]`, by reason

    @property
    def ok(self) -> bool:
        """Whether every source was read."""
        return not (self.failed or self.others["failed_before"])

    def add(self, outcome: Outcome) -> None:
        self.sources += 1
        self.rows.update(outcome.column("status"))
        if message := outcome.failure:
            self.failed += 1
            self.note_failure(message)
        elif sum(NO_PLANES in row["flags"] for row in outcome.rows) == len(outcome):
            self.unselected += 1
            example = f"{outcome.source}: {outcome.rows[0]['message']}"
            self.first_unselected = self.first_unselected or example

    def note_passed(self, reason: str) -> None:
        key = {WAITING: "waiting", EXCLUDED: "excluded", EMPTY: "empty"}.get(reason, "passed_over")
        self.others[key] += 1
        if key == "passed_over":
            self.passed[reason] += 1

    def note_failure(self, message: str) -> None:
        if len(self.failures) < _LISTED:
            self.failures.append(message)

    def __str__(self) -> str:
        rows = ", ".join(f"{self.rows[s]:,} {s}" for s in STATUSES if self.rows[s])
        lines = [f"{counted(self.sources, 'source')} processed in {self.seconds:.1f} s"]
        if self.failed:
            lines[0] += f", {self.failed:,} failed"
        if rows:
            lines.append(f"{counted(self.rows.total(), 'row')}: {rows}")
        if self.unselected:
            lines.append(f"{self.unselected:,} without planes, such as {self.first_unselected}")
        lines += self.remarks()
        if (more := self.failed + self.others["failed_before"] - len(self.failures)) > 0:
            lines.append(f"and {more:,} more in the catalog's `failures` view")
        return "\n".join(map(printable, [*lines, f"workspace: {self.workspace}"]))

    def remarks(self) -> list[str]:
        """On the sources that needed no work, and the first that failed."""
        lines = [
            f"{self.others[key]:,} {words}" for key, words in _OTHERS.items() if self.others[key]
        ]
        if self.passed:
            kinds = (f"{count:,} {reason}" for reason, count in self.passed.most_common(_KINDS))
            lines[-1] += f" (the view `passed_over` lists them): {'; '.join(kinds)}"
        return lines + [f"failed: {message}" for message in self.failures]
