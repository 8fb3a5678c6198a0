"""An OAuth token server on loopback, whose unsigned tokens the test broker accepts."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus


class TokenServer(ThreadingHTTPServer):
    """While `reply` is set to a status and a body, every request is answered with that."""

    def __init__(self, client_id, secret, seconds=3600, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/token"
        self.client_id, self.secret, self.seconds = client_id, secret, seconds
        self.forms, self.issued, self.reply = [], [], None
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)

    def answer(self, credentials, form):
        self.forms.append(form)
        if credentials != [self.client_id, self.secret]:
            return 401, json.dumps({"error": "invalid_client", "you_sent": credentials})
        now = time.time()
        claims = {"sub": self.client_id, "iat": now - 1, "exp": now + self.seconds}
        parts = (json.dumps(each).encode() for each in ({"alg": "none"}, claims))
        token = "".join(base64.urlsafe_b64encode(each).decode().rstrip("=") + "." for each in parts)
        self.issued.append(token)
        return 200, json.dumps({"access_token": token, "expires_in": self.seconds})


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        given = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        credentials = [unquote_plus(each) for each in given.split(":")]
        status, body = self.server.reply or self.server.answer(credentials, form)
        self.send_response(status)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass
