"""`python -m benchmarks [GROUP...]` prints the figures of docs/speed.md, beside their targets."""

import os
import platform
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy: one core

GROUPS = (
    "estimators",
    "denoising",
    "readers",
    "start",
    "throughput",
    "stacks",
    "product",
    "huge",
    "overheads",
    "scaling",
    "parts",
    "catalog",
    "pooling",
)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main(groups):
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| measurement | noisepipe | baseline | ratio | target | met |\n" + "| --- " * 6 + "|")
    for group in groups:
        with TemporaryDirectory(prefix="noisepipe-bench-") as folder:
            for figure in import_module(f"benchmarks.{group}").figures(Path(folder)):
                print(figure, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or GROUPS)
