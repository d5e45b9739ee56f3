"""What must be settled before Prefect is imported, which takes seconds."""

import os
from pathlib import Path

_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_CLIENT_MAX_RETRIES": "8",  # some eight minutes, for a server to restart
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120",
}


def keep_private() -> None:
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)


def server_is_configured() -> bool:
    if "PREFECT_API_URL" in os.environ:
        return bool(os.environ["PREFECT_API_URL"])
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"))
    signs = {
        profiles: b"PREFECT_API_URL",
        Path(".env"): b"PREFECT_API_URL",
        Path("prefect.toml"): b"url",
        Path("pyproject.toml"): b"[tool.prefect",
    }
    readable = {file: sign for file, sign in signs.items() if os.access(file, os.R_OK)}
    if not any(file.is_file() and sign in file.read_bytes() for file, sign in readable.items()):
        return False
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url)
