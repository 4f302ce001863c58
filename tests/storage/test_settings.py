"""Hadoop's settings are carried over to pyarrow where they can be, and no secret is shown or stored."""

import urllib.parse

import numpy as np
import pytest

import sparkmm
from sparkmm import redaction
from sparkmm.cli import main
from sparkmm.io.storage import carrying, uris
from tests.storage import s3
from tests.support import as_distributed, assert_close, skewed

KEYS = {"fs.s3a.access.key": "A", "fs.s3a.secret.key": "B"}
CARRIED = {"access_key": "A", "secret_key": "B"}


def options(uri, settings):
    return carrying.options_for(uris.parse(uri), settings.get)


@pytest.mark.parametrize("engine", ["local", "spark"], indirect=True)
def test_with_keys_only_in_sparks_settings_everything_is_read_and_written(engine, on_connect, bucket, rng, capsys):
    if on_connect and engine == "local":
        pytest.skip("the other run covers it")
    x = skewed(rng, 400, 5)
    as_distributed(sparkmm.matrix(x)).write(f"{bucket.uri}/x.parquet")
    X = sparkmm.read(f"{bucket.uri}/x.parquet")
    sampled = {"method": "dkm", "samples": 50, "rng": 1}
    assert_close(sparkmm.gram(sparkmm.prepare(X, f"{bucket.uri}/store"), **sampled), sparkmm.gram(x, **sampled))
    assert main(["gram", f"{bucket.uri}/store", "--method", "exact", "-o", f"{bucket.uri}/g.npy", "--json"]) == 0
    assert_close(sparkmm.read(f"{bucket.uri}/g.npy"), x.T @ x)
    shown = [capsys.readouterr().out, repr(X), str(sparkmm.plan(X.T, X))]
    for content in [*bucket.contents().values(), *map(str.encode, shown)]:
        assert s3.SECRET_KEY.encode() not in content


def test_a_wrong_key_is_named_and_not_shown(bucket, configure):
    configure({"fs.s3a.access.key": "ANOTHERKEY"})
    with pytest.raises(sparkmm.DataError, match=r"denied|ACCESS_DENIED") as refusal:
        sparkmm.read(f"{bucket.uri}/x.npy")
    assert "ANOTHERKEY" not in str(refusal.value)


def test_a_uri_may_hold_its_own_options_and_keys(s3_server, capsys):
    bucket = s3.Bucket(*s3_server)
    secret = urllib.parse.quote(s3.SECRET_KEY, safe="")
    query = f"?endpoint_override={bucket.endpoint.removeprefix('http://')}&scheme=http&region={s3.REGION}"
    source, output = (f"s3://{s3.ACCESS_KEY}:{secret}@{bucket.name}/{name}{query}" for name in ("x.csv", "g.npy"))
    sparkmm.matrix(np.eye(3)).write(source)
    assert [main(["gram", source, "-o", output]) for _ in range(2)] == [0, 1]  # the second time, it exists
    said = "".join(capsys.readouterr())
    assert said.count(f"s3://***@{bucket.name}/") == 3
    assert secret not in said
    assert_close(sparkmm.read(output), np.eye(3))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, {}),
        (KEYS | {"fs.s3a.endpoint": "s3.amazonaws.com"}, CARRIED),
        (
            KEYS | {"fs.s3a.bucket.b.secret.key": "C", "fs.s3a.bucket.other.access.key": "D"},
            CARRIED | {"secret_key": "C"},
        ),
        (
            KEYS | {"fs.s3a.session.token": "T", "fs.s3a.endpoint.region": "r"},
            CARRIED | {"session_token": "T", "region": "r"},
        ),
        (KEYS | {"fs.s3a.aws.credentials.provider": "x.AnonymousAWSCredentialsProvider"}, {"anonymous": True}),
        (KEYS | {"fs.s3a.aws.credentials.provider": "x.IAMInstanceCredentialsProvider"}, {}),
    ],
)
def test_which_keys_are_carried(settings, expected):
    assert options("s3a://b/x", settings) == expected


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"endpoint": "http://127.0.0.1:9000/"}, ["127.0.0.1:9000", "http", "us-east-1", False]),
        ({"endpoint": "store:9000", "connection.ssl.enabled": "false"}, ["store:9000", "http", "us-east-1", False]),
        ({"endpoint": "s3.example.org", "path.style.access": "true"}, ["s3.example.org", "https", "us-east-1", False]),
        ({"endpoint": "s3.eu-west-1.amazonaws.com"}, ["s3.eu-west-1.amazonaws.com", "https", "eu-west-1", True]),
    ],
)
def test_how_an_endpoint_is_carried(settings, expected):
    """Only the options are worked out. No file system is opened."""
    assert (
        list(options("s3a://b/x", {f"fs.s3a.{name}": value for name, value in settings.items()}).values()) == expected
    )


@pytest.mark.parametrize(
    ("uri", "name", "value"),
    [
        ("s3a://b/x", "fs.s3a.encryption.algorithm", "SSE-KMS"),
        ("s3a://b/x", "fs.s3a.assumed.role.arn", "role"),
        ("s3a://b/x", "fs.s3a.aws.credentials.provider", "org.example.Vault"),
        ("s3a://b/x", "hadoop.security.credential.provider.path", "jceks://file/keys"),
        ("abfss://c@a.dfs.core.windows.net/x", "fs.azure.account.auth.type.a.dfs.core.windows.net", "OAuth"),
        ("gs://b/x", "google.cloud.auth.service.account.json.keyfile", "key.json"),
    ],
)
def test_what_pyarrow_cannot_do_is_left_to_spark(uri, name, value):
    with pytest.raises(carrying.NotCarried):
        options(uri, {name: value})


def test_an_azure_key_and_a_name_node_are_carried():
    azure = options("abfss://c@a.dfs.core.windows.net/x", {"fs.azure.account.key.a.dfs.core.windows.net": "K"})
    assert azure == {"account_name": "a", "account_key": "K"}
    default = {"fs.defaultFS": "hdfs://namenode:9000"}
    assert options("hdfs:///x", default) == {"host": "namenode", "port": 9000, "user": None}
    assert options("hdfs://me@service/x", default) == {"host": "service", "port": 0, "user": "me"}
    assert options("hdfs:///x", {"fs.defaultFS": "file:///"}) == {"host": "default", "port": 0}


def test_secrets_are_hidden_and_nothing_else_is():
    hidden = {
        "s3a://KEY:a/b+c@bucket/x": "s3a://***@bucket/x",
        "abfs://c@host/x?sv=1&sig=abc%3D exists": "abfs://c@host/x?sv=1&sig=*** exists",
        '"sc://host:443/;token=abc;use_ssl=true"': '"sc://host:443/;token=***;use_ssl=true"',
    }
    kept = ["hdfs://node:8020/mail/a@b", "s3://bucket/key=1/x?.csv", "the option ;key=1"]
    assert list(map(redaction.without_secrets, [*hidden, *kept])) == [*hidden.values(), *kept]


def test_a_key_with_a_bare_slash_is_refused_without_being_shown():
    with pytest.raises(
        sparkmm.DataError, match=r"^The key in a s3:// URI has a slash, which must be written %2F there\.$"
    ):
        uris.parse("s3://KEY:first/second@bucket/x.npy")
