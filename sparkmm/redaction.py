"""Keep keys, passwords and tokens out of whatever is shown."""

from __future__ import annotations

import re

_IN_URIS = [
    # An S3 key may hold a slash. In other URIs, a colon and a slash before the @ are a port and a folder.
    re.compile(r"(\bs3[an]?://)[^\s/:@]+:[^\s@]+(?=@)"),
    re.compile(r"(://)[^\s/:@]+:[^\s/@]+(?=@)"),
    re.compile(r"([?&;][\w.-]*(?:secret|token|key|password|sig|credential)[\w.-]*=)[^\s&;\"']+", re.IGNORECASE),
]
_SHORTEST_SECRET = 8  # hiding a shorter one would garble ordinary words
_known: set[str] = set()


def remember(secret: str | None) -> None:
    """A value that a library might repeat in an error."""
    if secret is not None and len(secret) >= _SHORTEST_SECRET:
        _known.add(secret)


def without_secrets(message: str) -> str:
    for pattern in _IN_URIS if "://" in message else ():
        message = pattern.sub(r"\1***", message)
    for secret in list(_known):
        message = message.replace(secret, "***")
    return message
