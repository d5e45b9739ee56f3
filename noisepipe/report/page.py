"""`noisepipe report`. Every list and plot is bounded, so the file is too."""

import heapq
from datetime import UTC, datetime
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from noisepipe import __version__
from noisepipe.catalog.catalog import Catalog
from noisepipe.catalog.schema import Row
from noisepipe.common.errors import UsageError, explain
from noisepipe.common.location import Location
from noisepipe.common.result import STATUSES
from noisepipe.common.text import printable
from noisepipe.monitoring.drift import Trend, trends
from noisepipe.monitoring.series import group_name
from noisepipe.report import figures
from noisepipe.report.glossary import FLAGS

_MOST_PLOTS, _MOST_ROWS, _LONGEST_TEXT = 20, 100, 400
_BY_STATUS = ", ".join(f"count(*) FILTER (status = '{s}') AS {s}" for s in STATUSES)
_QUERIES = {
    "totals": f"SELECT count(DISTINCT source) AS sources, count(*) AS rows, {_BY_STATUS} FROM noise",
    "methods": f"""SELECT method, count(DISTINCT source) AS sources, {_BY_STATUS}
        FROM noise GROUP BY 1 ORDER BY 1""",
    "runs": "FROM runs ORDER BY started_at DESC LIMIT 10",
    "failures": f"SELECT DISTINCT path, flags, message FROM failures ORDER BY 1 LIMIT {_MOST_ROWS}",
    "skipped": """SELECT flags[1] AS reason, count(*) AS rows, min(message) AS example
        FROM noise WHERE status = 'skipped' GROUP BY 1 ORDER BY 2 DESC""",
    "flags": """SELECT flag, count(*) AS rows FROM (
        SELECT unnest(flags) AS flag FROM noise WHERE status = 'suspect') GROUP BY 1 ORDER BY 2 DESC""",
    "suspects": f"""SELECT any_value(path) AS path, method, count(*) AS planes,
        min(plane) AS first_plane, median(sigma) AS sigma, median(sigma_low) AS sigma_low,
        median(sigma_high) AS sigma_high, max(flags) AS flags
        FROM noise WHERE status = 'suspect' GROUP BY source, method ORDER BY 1, 2 LIMIT {_MOST_ROWS}""",
    "profiles": "FROM profiles ORDER BY images DESC, instrument, channel, method",
    "tails": """SELECT flags, diagnostics FROM (
        FROM noise WHERE diagnostics['tail_ratio'] IS NOT NULL) USING SAMPLE 2000 ROWS""",
}
# At the other method's own level, since methods differ in which pixels they can use
_AGREEMENT = """
WITH pairs AS (
    SELECT other.method, base.method AS against, other.sigma AS other, hash(source, plane) AS lot,
           sqrt(greatest(base.a * other.level + base.b, base.sigma ** 2 / 100)) AS reference
    FROM noise base JOIN noise other USING (source, plane)
    WHERE base.method = ? AND other.method NOT IN (base.method, 'tails')
      AND base.sigma > 0 AND other.sigma > 0
)
SELECT method, against, count(*) AS planes, median(other / reference) AS median_ratio,
       100 * avg((abs(other / reference - 1) < 0.1)::INT) AS "% within 10%",
       arg_min(other, lot, 1000) AS others, arg_min(reference, lot, 1000) AS "references"
FROM pairs GROUP BY ALL ORDER BY 1"""


def write_report(catalog: Catalog, workspace: Location, target: Location) -> None:
    def rows(query: str, *parameters: Any) -> list[Row]:
        return catalog.sql(query, parameters).to_pylist(maps_as_pydicts="strict")

    found: dict[str, Any] = {name: rows(query) for name, query in _QUERIES.items()}
    methods = [row["method"] for row in found["methods"]]
    agreement = (
        rows(_AGREEMENT, "robust" if "robust" in methods else methods[0]) if methods[1:] else []
    )
    samples = [
        row | {"other": row.pop("others"), "reference": row.pop("references")} for row in agreement
    ]
    all_trends = list(trends(catalog))
    profiles = {group_name(row): row for row in found["profiles"]}
    findings = [finding for trend in all_trends for finding in trend.findings]
    for row in found["flags"]:
        row["meaning"] = FLAGS.get(row["flag"], "")
    pages = Environment(
        loader=PackageLoader("noisepipe.report", "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["cell"] = _cell
    html = pages.get_template("report.html").render(
        found,
        workspace=str(workspace),
        made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC by noisepipe {__version__}",
        most_rows=_MOST_ROWS,
        series_count=len(all_trends),
        groups=[
            (t.series.name, len(t.deviation), figures.group_figure(t, profiles.get(t.series.name)))
            for t in heapq.nlargest(_MOST_PLOTS, all_trends, key=_interest)
        ],
        findings=[{"kind": f.kind, "when": f.acquired_at, "what": f.sentence} for f in findings],
        agreement=agreement,
        agreement_plot=figures.agreement_figure(samples) if samples else "",
        tails_plot=figures.tails_figure(found["tails"]) if found["tails"] else "",
    )
    try:
        target.write(html.encode())
    except OSError as error:
        raise UsageError(f"{target} cannot be written: {explain(error)}") from error


def _interest(trend: Trend) -> tuple[bool, bool, int]:
    return bool(trend.findings), trend.series.group["method"] == "robust", len(trend.deviation)


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
    text = ", ".join(value) if isinstance(value, list) else str(value or "")
    return printable(text if len(text) <= _LONGEST_TEXT else f"…{text[-_LONGEST_TEXT:]}")
