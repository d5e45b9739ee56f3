"""Ten times the sources, and a rerun that has nothing to do."""

from benchmarks.harness import NOISEPIPE, Figure, command_cost, run_cost, small_planes, write_files


def figures(folder):
    out = folder / "out"
    few, many = (
        run_cost(write_files(folder / str(n), small_planes(), n), out) for n in (1000, 10_000)
    )
    yield Figure("10,000 sources against 1,000: time", many.seconds, few.seconds, "s", at_most=11)
    yield Figure("the same: memory", many.megabytes, few.megabytes, "MB", at_most=1.3)
    again = command_cost(*NOISEPIPE, "run", folder / "10000", "--out", out, "--no-prefect")
    yield Figure(
        "a rerun over the 10,000, against the first", again.seconds, many.seconds, "s", 0.1
    )
