"""Open a file system with pyarrow, as Hadoop's settings describe it. pyarrow does not read those itself."""

from __future__ import annotations

import functools
import re
import urllib.parse
from collections.abc import Callable
from typing import Any, TypeAlias

import pyarrow as pa
from pyarrow import fs as arrow_fs

from sparkmm import redaction
from sparkmm.io.storage.uris import Uri

Settings: TypeAlias = Callable[[str], str | None]
Options: TypeAlias = dict[str, Any]

_S3 = ("s3", "s3a", "s3n")
_AZURE = ("abfs", "abfss")
# pyarrow has no counterpart of these. To pass over one would write without encryption, or as another user.
_ONLY_HADOOP = {
    "s3": "encryption.algorithm server-side-encryption-algorithm assumed.role.arn signing-algorithm proxy.host "
    "requester.pays.enabled acl.default create.storage.class accesspoint.arn delegation.token.binding".split(),
    "gs": "fs.gs.auth.service.account.json.keyfile google.cloud.auth.service.account.json.keyfile "
    "fs.gs.auth.service.account.private.key fs.gs.auth.impersonation.service.account fs.gs.encryption.key "
    "fs.gs.auth.access.token.provider.impl fs.gs.storage.root.url fs.gs.requester.pays.mode".split(),
}
# Those that take their keys from the settings, or from where pyarrow looks too.
_USUAL_PROVIDERS = "Simple Temporary EnvironmentVariable Instance Container Default Profile WebIdentity".split()


class NotCarried(Exception):
    """pyarrow cannot open the file system, or not as Spark would."""


def _s3_options(uri: Uri, settings: Settings) -> Options:
    def get(name: str) -> str | None:
        return (settings(f"fs.s3a.bucket.{uri.authority}.{name}") or settings(f"fs.s3a.{name}") or "").strip() or None

    if odd := next((name for name in _ONLY_HADOOP["s3"] if get(name) not in (None, "false")), None):
        raise NotCarried(f"pyarrow has no counterpart of fs.s3a.{odd}")
    key_store = get("security.credential.provider.path") or settings("hadoop.security.credential.provider.path")
    keys = _s3_keys(get)
    if key_store and not keys:
        raise NotCarried("pyarrow cannot read Hadoop's key store")
    return keys | _s3_address(get)


def _s3_keys(get: Settings) -> Options:
    keys = {"access_key": get("access.key"), "secret_key": get("secret.key"), "session_token": get("session.token")}
    for value in keys.values():
        redaction.remember(value)
    providers = [name.strip().rpartition(".")[2] for name in (get("aws.credentials.provider") or "Simple").split(",")]
    if providers[0].startswith("Anonymous"):
        return {"anonymous": True}
    if not any(usual in providers[0] for usual in _USUAL_PROVIDERS):
        raise NotCarried(f"pyarrow cannot get keys from {providers[0]}")
    are_used = any(name.startswith(("Simple", "Temporary")) for name in providers)
    return {name: value for name, value in keys.items() if value and are_used}


def _s3_address(get: Settings) -> Options:
    scheme, _, host = (get("endpoint") or "").rstrip("/").rpartition("://")
    region = get("endpoint.region")
    if host in ("", "s3.amazonaws.com"):  # which some Sparks fill in, and which stands for every region
        return {"region": region} if region else {}
    in_host = re.search(r"[.-]([a-z]{2}(?:-[a-z]+)+-\d)\.(?:vpce\.)?amazonaws\.com", host)
    return {
        "endpoint_override": host,
        "scheme": scheme or ("http" if (get("connection.ssl.enabled") or "").lower() == "false" else "https"),
        "region": region or (in_host[1] if in_host else "us-east-1"),  # without one, pyarrow would ask Amazon
        "force_virtual_addressing": _names_bucket_in_host(host, get("path.style.access")),
    }


def _names_bucket_in_host(host: str, path_style: str | None) -> bool:
    name = host.partition(":")[0]
    return (path_style or "").lower() != "true" and "." in name and not name.replace(".", "").isdigit()


def _azure_options(uri: Uri, settings: Settings) -> Options:
    host = uri.authority.rpartition("@")[2]

    def get(name: str) -> str | None:
        return settings(f"fs.azure.account.{name}.{host}") or settings(f"fs.azure.account.{name}")

    if (kind := get("auth.type")) not in (None, "SharedKey"):
        raise NotCarried(f"sparkmm does not carry Azure's sign-in by {kind} over to pyarrow")
    key = get("key")
    if key is not None and not host.endswith(".dfs.core.windows.net"):
        raise NotCarried(f"sparkmm does not carry the key for {host} over to pyarrow")
    redaction.remember(key)
    return {} if key is None else {"account_name": host.partition(".")[0], "account_key": key}


def _hdfs_options(uri: Uri, settings: Settings) -> Options:
    """``hdfs:///x`` is on the default name node. The port 0 lets Hadoop look up a name service."""
    default = settings("fs.defaultFS") or ""
    named = urllib.parse.urlsplit(f"hdfs://{uri.authority}" if uri.authority else default)
    if named.scheme != "hdfs" or not named.hostname:
        return {"host": "default", "port": 0}
    host = named.netloc.rpartition("@")[2].removesuffix(f":{named.port}")
    return {"host": host, "port": named.port or 0, "user": named.username}


def options_for(uri: Uri, settings: Settings) -> Options:
    """What the settings say of this file system, in pyarrow's words. A URI with options of its own needs none."""
    if uri.query or (uri.scheme in _S3 and "@" in uri.authority):
        return {}
    if uri.scheme == "gs" and (odd := next(filter(settings, _ONLY_HADOOP["gs"]), None)):
        raise NotCarried(f"pyarrow has no counterpart of {odd}")
    if uri.scheme in _S3:
        return _s3_options(uri, settings)
    if uri.scheme in _AZURE:
        return _azure_options(uri, settings)
    return _hdfs_options(uri, settings) if uri.scheme == "hdfs" else {}


def opened(uri: Uri, settings: Settings) -> tuple[Any, str]:
    """The file system, and the path there of the URI's root."""
    root = Uri("s3" if uri.scheme in _S3 else uri.scheme, uri.authority, "", uri.query)
    try:
        return _built(root, tuple(options_for(uri, settings).items()))
    except (pa.ArrowException, OSError, ImportError, ValueError) as error:
        raise NotCarried(f"pyarrow says: {str(error).splitlines()[0].rstrip('.')}") from None


def _built(root: Uri, carried: tuple[tuple[str, Any], ...]) -> tuple[Any, str]:
    """Without settings, pyarrow takes its own from the environment, which may change."""
    if carried:
        return _with_options(root, carried)
    system, path = arrow_fs.FileSystem.from_uri(root.root)
    return system, path.rstrip("/")


@functools.lru_cache(16)
def _with_options(root: Uri, carried: tuple[tuple[str, Any], ...]) -> tuple[Any, str]:
    options = dict(carried)
    if root.scheme == "hdfs":
        return arrow_fs.HadoopFileSystem(**options), ""
    if root.scheme in _AZURE:
        return arrow_fs.AzureFileSystem(**options), root.authority.partition("@")[0]
    options["region"] = options.get("region") or arrow_fs.resolve_s3_region(root.authority)
    return arrow_fs.S3FileSystem(**options), root.authority
