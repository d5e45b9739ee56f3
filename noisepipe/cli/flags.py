"""The flags that mirror the settings file, declared once for every command that takes them."""

import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Annotated, Any, NamedTuple

import typer

from noisepipe.common.errors import UsageError
from noisepipe.estimators import DEFAULT_METHOD, METHODS

Command = Callable[..., None]


def _pairs(given: list[str]) -> dict[str, str]:
    if wrong := [item for item in given if "=" not in item]:
        raise UsageError(f"{wrong[0]!r} is not of the form KEY=VALUE")
    return dict(item.split("=", 1) for item in given)


def _axes(given: list[str]) -> dict[str, str]:
    if wrong := [item for item in given if "=" not in item]:
        raise UsageError(f"--axes {wrong[0]!r} is not of the form PATTERN=AXES, as in '*.h5=y,x,c'")
    return dict(item.rsplit("=", 1) for item in given)


def _value(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text)
    return text


def _method_options(given: list[str]) -> dict[str, dict[str, Any]]:
    options: dict[str, dict[str, Any]] = {}
    for key, text in _pairs(given).items():
        method, dot, name = key.partition(".")
        if not dot:
            raise UsageError(f"--option {key}: write METHOD.{key}=VALUE")
        options.setdefault(method, {})[name] = _value(text)
    return options


class _Flag(NamedTuple):
    flag: str
    type: Any
    metavar: str | None
    help: str
    parse: Callable[[Any], Any] = lambda value: value


_MANY = list[str]
_METHODS = (
    f"{', '.join(METHODS)}. May be repeated. Default: {DEFAULT_METHOD}; to reprocess, those so far."
)
_FLAGS = {
    "methods": _Flag("--method", _MANY, "M", _METHODS),
    "config": _Flag("--config", str, "FILE", "Settings in TOML. Flags overrule them."),
    "options": _Flag("--option", _MANY, "M.KEY=VALUE", "A method's own option.", _method_options),
    "axes": _Flag("--axes", _MANY, "PATTERN=AXES", "Name the axes, as in '*.h5=y,x,c'.", _axes),
    "channels": _Flag("--channel", _MANY, "NAME", "Only this band or channel, by name or index."),
    "every": _Flag("--every", int, "N", "Only every nth frame."),
    "region": _Flag(
        "--region", str, "X,Y,W,H", "Only this rectangle.", lambda t: [*map(_value, t.split(","))]
    ),
    "nodata": _Flag("--nodata", float, "VALUE", "The value of missing pixels."),
    "saturation": _Flag("--saturation", float, "VALUE", "The value of saturated pixels."),
    "black_level": _Flag("--black-level", float, "VALUE", "The value of no light."),
    "siblings": _Flag(
        "--siblings/--no-siblings", bool, None, "Use nearby frames, slices or bands. Default: yes."
    ),
    "chunk": _Flag("--chunk", int, "PIXELS", "The side of a chunk. Default: 2048."),
    "max_pixels": _Flag("--max-pixels", int, "N", "Refuse a header that declares a larger plane."),
    "labels": _Flag("--label", _MANY, "KEY=VALUE", "A label for every row.", _pairs),
    "path_fields": _Flag("--path-fields", str, "REGEX", "Its named groups become labels."),
    "sets": _Flag("--sets", str, "REGEX", "Its groups t, z and c make files one image."),
    "remap": _Flag("--remap", _MANY, "OLD=NEW", "The archive has moved.", _pairs),
    "workers": _Flag("--workers", int, "N", "Local worker processes. Default: one a core."),
    "scheduler": _Flag("--scheduler", str, "ADDRESS", "Run on this Dask cluster."),
    "prefect": _Flag("--prefect/--no-prefect", bool, None, "Default: if a server is configured."),
    "retry_failed": _Flag("--retry-failed", bool, None, "Read failed sources again."),
    "force": _Flag("--force", bool, None, "Measure again even what is current."),
    "timeout": _Flag("--timeout", float, "SECONDS", "Give up on a decoder that stalls so long."),
    "store": _Flag("--store/--no-store", bool, None, "Keep a Zarr copy. Default: yes."),
    "include": _Flag("--include", _MANY, "PATTERN", "Only sources that match."),
    "exclude": _Flag("--exclude", _MANY, "PATTERN", "No sources or folders that match."),
    "settle": _Flag("--settle", float, "SECONDS", "Leave files this young for the next run."),
}
FOR_RUN = tuple(_FLAGS)
FOR_REPROCESS = FOR_RUN[: FOR_RUN.index("store")]
FOR_ESTIMATE = FOR_RUN[: FOR_RUN.index("labels")]


def with_settings(keys: tuple[str, ...]) -> Callable[[Command], Command]:
    """Give a command these flags. It receives them checked, as its argument `settings`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            from noisepipe.planning.settings import load_settings

            given = {key: arguments.pop(key) for key in keys}
            given = {k: _FLAGS[k].parse(v) for k, v in given.items() if v not in (None, [])}
            command(settings=load_settings(given.pop("config", None), **given), **arguments)

        own = inspect.signature(command).parameters.values()
        parameters = [p for p in own if p.name != "settings"] + [*map(_parameter, keys)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _parameter(key: str) -> inspect.Parameter:
    flag = _FLAGS[key]
    option = typer.Option(flag.flag, metavar=flag.metavar, help=flag.help, show_default=False)
    annotation = Annotated[flag.type | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(
        key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
