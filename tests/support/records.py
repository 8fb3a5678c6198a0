"""Shorthands for decoding records, and a schema registry on loopback."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit
from uuid import UUID

import numpy as np

from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.records.decoding import RecordDecoder

SENT = 1234.5


def as_json(value):
    return json.dumps(value).encode()


def read(*values, key=None, registry=None, **options):
    """Decode records that were all sent at `SENT`. Those not given as bytes are sent as JSON."""
    values = [each if isinstance(each, bytes | None) else as_json(each) for each in values]
    decoder = RecordDecoder(FieldSettings(**options), registry)
    return decoder.decode(values, np.full(len(values), SENT), [key] * len(values))


def rows_of(decoded, count=3):
    """The first `count` fields of each event, given that nothing was refused."""
    assert not decoded.refused
    return [tuple(each.values())[:count] for each in decoded.events.to_pylist()]


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


class MockRegistry(ThreadingHTTPServer):
    """Registers and serves schemas as Confluent's API reference describes.

    While `reply` is set to a status, headers and a body, every GET is answered with that instead.
    """

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.schemas, self.subjects, self.asked = [], {}, []
        self.reply = self.credentials = None
        self.answering = threading.Event()
        self.answering.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *details):
        self.answering.set()
        self.shutdown()
        super().__exit__(*details)

    def handle_error(self, *_):
        """Some tests make the client hang up."""

    def register(self, subject, schema, **details):
        text = schema if isinstance(schema, str) else json.dumps(schema)
        if details.get("schemaType") == "AVRO":  # which the registry leaves out, as the default
            del details["schemaType"]
        self.schemas.append({"schema": text, **details})
        self.subjects.setdefault(subject, []).append(len(self.schemas))
        return len(self.schemas)

    def answer(self, path):
        if path == "/subjects":
            return 200, list(self.subjects)
        if named := re.fullmatch(r"/subjects/([^/]+)/versions/(\d+)", path):
            subject, version = unquote(named[1]), int(named[2])
            if subject not in self.subjects:
                return 404, {"error_code": 40401, "message": "Subject not found"}
            number = self.subjects[subject][version - 1]
            return 200, self.schemas[number - 1] | {
                "subject": subject,
                "version": version,
                "id": number,
            }
        if named := re.fullmatch(r"/schemas/(ids|guids)/([^/]+)", path):
            number = int(named[2]) if named[1] == "ids" else UUID(named[2]).int
            if not 0 < number <= len(self.schemas):
                return 404, {"error_code": 40403, "message": "Schema not found"}
            return 200, self.schemas[number - 1]
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server
        registry.asked.append(self.path)
        registry.answering.wait()
        given = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic "))
        if registry.credentials and given.decode() != registry.credentials:
            return self._send(401, {}, as_json({"error_code": 401, "message": "Unauthorized"}))
        status, content = registry.answer(urlsplit(self.path).path)
        return self._send(*registry.reply or (status, {}, as_json(content)))

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        subject, is_look_up = (
            unquote(urlsplit(self.path).path.split("/")[2]),
            "/versions" not in self.path,
        )
        if is_look_up:
            versions = self.server.subjects[subject]
            found = {"subject": subject, "version": len(versions), "id": versions[-1]}
            return self._send(200, {}, as_json(self.server.schemas[versions[-1] - 1] | found))
        number = self.server.register(subject, **request)
        return self._send(200, {}, as_json({"id": number, "guid": str(UUID(int=number))}))

    def _send(self, status, headers, body):
        self.send_response(status)
        usual = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        for name, value in (usual | {"Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
