"""The query API's HTTP server, with routes that return a constant. Its argument is the port."""

import signal
import sys

from aiohttp import web

from streamdeen.daemon.query_server import running

_ANSWER = b'{"window_start":1709337600,"window_end":1709424000,"p":[0.61]}'


async def _answer(request: web.Request) -> web.Response:
    await request.read()
    return web.Response(body=_ANSWER, content_type="application/json")


def main() -> None:
    application = web.Application()
    application.add_routes([web.get("/v1/links", _answer), web.post("/v1/score", _answer)])
    with running(application, ("127.0.0.1", int(sys.argv[1]))):
        print("listening", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
