"""A client of the query API that holds every exchange to the OpenAPI description."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

from jsonschema import Draft202012Validator

OPENAPI = json.loads((Path(__file__).parents[2] / "docs/schemas/openapi.json").read_text())


def fits(value, schema):
    return Draft202012Validator(schema | {"components": OPENAPI["components"]}).is_valid(value)


class Client:
    def __init__(self, port, **headers):
        self.port, self.headers = port, headers

    def links(self, src, **parameters):
        return self.ask("GET", "/v1/links?" + urlencode({"src": src, **parameters}, True))

    def sources(self, dst, **parameters):
        return self.ask("GET", "/v1/sources?" + urlencode({"dst": dst, **parameters}, True))

    def next(self, src, **parameters):
        return self.ask("GET", "/v1/next?" + urlencode({"src": src, **parameters}, True))

    def score(self, pairs, **fields):
        query = {"pairs": pairs, **fields}
        status, answer = self.ask("POST", "/v1/score", json.dumps(query))
        if status in (200, 400, 413):
            assert fits(
                json.loads(json.dumps(query)), {"$ref": "#/components/schemas/ScoreQuery"}
            ) == (status == 200)
        return status, answer

    def ask(self, method, target, body=None, **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request(method, target, body, self.headers | headers)
            reply = connection.getresponse()
            status, answer = reply.status, json.loads(reply.read())
        assert reply.headers["Content-Type"] == "application/json"
        schema = {"$ref": "#/components/schemas/Error"}
        path = re.sub("(?<=^/v1/groups/).+", "{id}", target.partition("?")[0])
        if operation := OPENAPI["paths"].get(path, {}).get(method.lower()):
            response = operation["responses"][str(status)]
            if "$ref" in response:
                response = OPENAPI["components"]["responses"][response["$ref"].rpartition("/")[2]]
            schema = response["content"]["application/json"]["schema"]
        assert fits(answer, schema), answer
        return status, answer


def cause(reply):
    status, answer = reply
    return status, answer.get("error")
