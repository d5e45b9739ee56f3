"""What of a URL may be shown and recorded."""

import hashlib
import re

_SECRETS = re.compile(
    r"(?<=://)[^/\s:]*(:(?!\d+/)[^\s@]*)?@|(?P<url>\bhttps?://[^\s?'\"]*)\?(?P<query>[^\s'\"]*)"
)
# Those of AWS, Google, CloudFront and Azure, and whatever is named like a credential
_SIGNS = re.compile(
    r"x-(amz|goog)-.*|expires|policy|key-pair-id|s[etpvri]|spr|sip|srt|ss|sdd|sk\w{1,3}|googleaccessid"
    r"|.*(sig|token|secret|pass|auth|credential|session|hmac|jwt|(api|access)[-_]?key).*",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[\w.,:/%+-]{0,16}|~[0-9a-f]{12}")


def without_secrets(text: str) -> str:
    """URLs lose their user, password and signature. The rest of a query tells one file from another,
    so it stays; but a value that could be a secret stays only as a digest."""
    return _SECRETS.sub(lambda found: (found["url"] or "") + _kept(found["query"] or ""), text)


def _kept(query: str) -> str:
    kept = []
    for name, equals, value in (item.partition("=") for item in query.split("&") if item):
        if not equals:
            name, value = "", name
        if not _SIGNS.fullmatch(name):
            if not _PLAIN.fullmatch(value) or (name.lower() in ("key", "") and value[:1] != "~"):
                value = f"~{hashlib.sha256(value.encode(errors='replace')).hexdigest()[:12]}"
            kept.append(f"{name}{equals}{value}")
    return f"?{'&'.join(kept)}" if kept else ""
