"""An S3 server on loopback (moto), behind a gate that checks the key, notes each request, and can spoil it."""

import contextlib
import logging
import threading
import uuid
from dataclasses import dataclass

from pyarrow import fs as arrow_fs

ACCESS_KEY, SECRET_KEY, REGION = "DUMMYACCESSKEY", "dummy/secret+key", "us-east-1"
# Should a test leave out a setting, these still keep every client on loopback.
ENVIRONMENT = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_REGION": REGION, "AWS_DEFAULT_REGION": REGION}
DENIED, THROTTLED = ("403 Forbidden", "AccessDenied"), ("503 Slow Down", "SlowDown")
CUT_OFF, REPLY_LOST = "cut off", "carried out, but reported as denied"


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    is_copy: bool


class Gate:
    """``fault(number, request)`` says how a request fails, if it does."""

    def __init__(self, application):
        self._application, self._lock = application, threading.Lock()
        self.requests, self.fault = [], None

    @contextlib.contextmanager
    def watching(self, fault=None):
        self.requests, self.fault = [], fault
        try:
            yield self.requests
        finally:
            self.requests, self.fault = [], None

    def __call__(self, environment, respond):
        request = Request(
            environment["REQUEST_METHOD"], environment["PATH_INFO"], "HTTP_X_AMZ_COPY_SOURCE" in environment
        )
        with self._lock:
            fault = self.fault and self.fault(len(self.requests), request)
            self.requests.append(request)
        if f"Credential={ACCESS_KEY}/" not in environment.get("HTTP_AUTHORIZATION", ""):
            fault = DENIED
        if not fault:
            return self._application(environment, respond)
        if fault == CUT_OFF:
            body = b"".join(self._application(environment, respond))
            return [body[: len(body) // 2]]
        if fault == REPLY_LOST:
            list(self._application(environment, lambda *_: None))
        status, code = DENIED if fault == REPLY_LOST else fault
        respond(status, [("Content-Type", "application/xml")])
        return (
            [] if request.method == "HEAD" else [f"<Error><Code>{code}</Code><Message>No.</Message></Error>".encode()]
        )


class Bucket:
    def __init__(self, gate, endpoint):
        self.gate, self.endpoint, self.name = gate, endpoint, f"b{uuid.uuid4().hex[:12]}"
        self._backend().create_bucket(self.name, REGION)
        self.uri = f"s3a://{self.name}"
        self.settings = {
            "fs.s3a.endpoint": endpoint,
            "fs.s3a.endpoint.region": REGION,
            "fs.s3a.access.key": ACCESS_KEY,
            "fs.s3a.secret.key": SECRET_KEY,
        }

    @staticmethod
    def _backend():
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def with_pyarrow(self):
        keys = {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY}
        return arrow_fs.S3FileSystem(**keys, region=REGION, endpoint_override=self.endpoint)

    def contents(self):
        """By key, without the empty objects that stand for folders."""
        keys = self._backend().get_bucket(self.name).keys
        return {name: keys[name].value for name in list(keys) if not name.endswith("/")}

    def put(self, contents):
        for name, content in contents.items():
            self._backend().put_object(self.name, name, content)

    def restore(self, contents):
        for name in list(self._backend().get_bucket(self.name).keys):
            self._backend().delete_object(self.name, name)
        self.put(contents)


@contextlib.contextmanager
def running():
    """The gate, and the server's URL."""
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    gate = Gate(create_backend_app("s3"))
    server = make_server("127.0.0.1", 0, gate, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield gate, f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()
