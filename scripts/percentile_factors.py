"""Simulate the Percentile method's correction factors and write its table."""

import json
from importlib.resources import files
from pathlib import Path
from typing import get_args

from noisepipe.estimators.percentile.correction import simulate
from noisepipe.estimators.percentile.stencils import Prefilter

SIZES = (3, 5, 7, 8, 15, 21)
PERCENTILES = [0.01, 0.1, 0.5, 5, 10, 50]

if __name__ == "__main__":
    lines = []
    for prefilter in get_args(Prefilter):
        for size in SIZES:
            factors = simulate(prefilter, size, PERCENTILES, planes=4)
            row = {f"{p:g}": round(f, 4) for p, f in zip(PERCENTILES, factors, strict=True)}
            lines.append(f'  "{prefilter} {size}": {json.dumps(row)}')
    table = Path(str(files("noisepipe.estimators.percentile"))) / "factors.json"
    table.write_text("{\n" + ",\n".join(lines) + "\n}\n")
