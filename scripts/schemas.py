"""Write schemas/, and the reference tables in docs/, from the code. A test checks for drift."""

import json
import re
from pathlib import Path

from noisepipe.catalog.schema import COLUMNS, RUN_COLUMNS
from noisepipe.estimators import METHODS, load_method
from noisepipe.planning.settings import Settings
from noisepipe.report.glossary import FLAGS
from noisepipe.store.workspace import FORMAT_VERSION

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(<!-- generated: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def settings_schema():
    schema = Settings.model_json_schema()
    options = {name: load_method(name).option_model.model_json_schema() for name in METHODS}
    schema["properties"]["options"] |= {"properties": options, "additionalProperties": False}
    schema["properties"]["methods"]["items"] = {"enum": list(METHODS)}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def table(name):
    if name == "columns":
        rows = [(f"`{c.name}`", c.type.split(" WITH")[0], c.meaning) for c in COLUMNS]
        head = ("column", "type", "meaning")
    elif name == "flags":
        rows, head = [(f"`{flag}`", text) for flag, text in FLAGS.items()], ("flag", "meaning")
    else:
        model = Settings if name == "settings" else load_method(name).option_model
        rows = [
            (f"`{key}`", shown(field.default), " ".join((field.description or "").split()))
            for key, field in model.model_fields.items()
        ]
        head = ("key" if name == "settings" else "option", "default", "meaning")
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))


def shown(default):
    return "" if default in (None, (), {}) else f"`{json.dumps(default)}`"


def generated():
    """Each file's right content."""
    catalog = {
        "format": FORMAT_VERSION,
        "catalog": [column._asdict() for column in COLUMNS],
        "runs": [column._asdict() for column in RUN_COLUMNS],
    }
    schemas = {f"catalog-v{FORMAT_VERSION}.json": catalog, "settings.json": settings_schema()}
    for name, content in schemas.items():
        yield ROOT / "schemas" / name, json.dumps(content, indent=1, ensure_ascii=False) + "\n"
    for page in sorted((ROOT / "docs").rglob("*.md")):
        yield page, BLOCK.sub(lambda m: m[1] + table(m[2]) + m[3], page.read_text("utf-8"))


if __name__ == "__main__":
    for file, text in generated():
        file.write_text(text, "utf-8")
