"""Ten times the sources, and a rerun that has nothing to do."""

from functools import partial

from benchmarks.harness import (
    NOISEPIPE,
    Figure,
    best_costs,
    command_cost,
    run_cost,
    small_planes,
    write_files,
)


def figures(folder):
    out = folder / "out"
    sources = [write_files(folder / str(n), small_planes(), n) for n in (1000, 10_000)]
    few, many, again = best_costs(
        *(partial(run_cost, files, out) for files in sources),
        partial(command_cost, *NOISEPIPE, "run", sources[1], "--out", out, "--no-prefect"),
    )
    yield Figure("10,000 sources against 1,000: time", many.seconds, few.seconds, "s", at_most=11)
    yield Figure("the same: memory", many.megabytes, few.megabytes, "MB", at_most=1.3)
    name = "a rerun over the 10,000, against the first"
    yield Figure(name, again.seconds, many.seconds, "s", at_most=0.1)
