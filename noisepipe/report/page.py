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
from noisepipe.report import figures
from noisepipe.report.digits import Number, shown
from noisepipe.report.glossary import FLAGS
from noisepipe.report.instruments import Instrument, Points, curve_points, instruments_in
from noisepipe.report.spectrum import spectrum_figure
from noisepipe.report.transfer import transfer_figure

_MOST_PLOTS, _MOST_ROWS, _LONGEST_TEXT = 20, 100, 400
_FEW_CHANNELS = 6
_RESULT = "images status level sigma 95% physical snr e-/count read_noise a b flags"
_PROFILE = f"instrument channel gain iso method {_RESULT}"
_SUSPECT = "path method planes first_plane sigma 95% flags"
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
        median(sigma_high) AS sigma_high, median(sigma_error) AS sigma_error,
        max(flags) AS flags
        FROM noise WHERE status = 'suspect' GROUP BY source, method ORDER BY 1, 2 LIMIT {_MOST_ROWS}""",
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
    instruments = instruments_in(catalog)
    members = [member for instrument in instruments for member in instrument.members]
    findings = [finding for member in members for finding in member.findings]
    drawn = sorted(heapq.nlargest(_MOST_PLOTS, instruments, key=_interest), key=instruments.index)
    points = curve_points(catalog, drawn)
    found["suspects"] = [_chosen(shown(row), _SUSPECT) for row in found["suspects"]]
    for row in found["flags"]:
        row["meaning"] = FLAGS.get(row["flag"], "")
    pages = Environment(
        loader=PackageLoader("noisepipe.report", "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["cell"] = _cell
    pages.tests["numeric"] = lambda value: isinstance(value, int | float | Number)
    html = pages.get_template("report.html").render(
        found,
        workspace=str(workspace),
        made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC by noisepipe {__version__}",
        most_rows=_MOST_ROWS,
        instrument_count=len(instruments),
        instruments=[_section(instrument, points) for instrument in drawn],
        overview=_without_empty([row for one in instruments for row in _overview(one)]),
        findings=[
            {"kind": f.kind, "when": f.acquired_at, "what": f.sentence}
            for f in findings[:_MOST_ROWS]
        ],
        finding_count=len(findings),
        agreement=agreement,
        agreement_plot=figures.agreement_figure(samples) if samples else "",
        tails_plot=figures.tails_figure(found["tails"]) if found["tails"] else "",
    )
    try:
        target.write(html.encode())
    except OSError as error:
        raise UsageError(f"{target} cannot be written: {explain(error)}") from error


def _interest(instrument: Instrument) -> tuple[bool, bool, int]:
    members = instrument.members
    planes = sum(member.profile["planes"] for member in members)
    return any(m.findings for m in members), members[0].profile["method"] == "robust", planes


def _overview(instrument: Instrument) -> list[Row]:
    """Many bands get a table of their own."""
    rows = [_chosen(shown(member.profile), _PROFILE) for member in instrument.members]
    if len(rows) <= _FEW_CHANNELS:
        return rows
    named = _chosen(rows[0], "instrument gain iso method")
    return [dict.fromkeys(rows[0]) | named | {"channel": f"{len(rows):,}, below"}]


def _section(instrument: Instrument, points: Points) -> Row:
    profiles = [member.profile for member in instrument.members]
    notes = (p["message"] for p in profiles if {"mixed", "changed"} & set(p["flags"]))
    bands = [_chosen(shown(row), f"channel wavelength {_RESULT}") for row in profiles]
    return {
        "name": instrument.name,
        "images": max(len(member.course.series) for member in instrument.members),
        "note": next(notes, ""),
        "transfer": transfer_figure(instrument, points),
        "spectrum": spectrum_figure(profiles) if len(profiles) > 1 else "",
        "bands": _without_empty(bands) if len(bands) > _FEW_CHANNELS else [],
    }


def _chosen(row: Row, names: str) -> Row:
    return {name: row.get(name) for name in names.split()}


def _without_empty(rows: list[Row]) -> list[Row]:
    filled = {name for row in rows for name, value in row.items() if value not in (None, [])}
    return [{name: value for name, value in row.items() if name in filled} for row in rows]


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
    text = ", ".join(value) if isinstance(value, list) else str(value or "")
    return printable(text if len(text) <= _LONGEST_TEXT else f"…{text[-_LONGEST_TEXT:]}")
