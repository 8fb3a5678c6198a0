"""The HTTP side of queries, on shards that need no broker."""

import gc
import gzip
import json
import logging
import os
import re
import signal
import socket
import threading
import weakref
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from benchmarks.harness import flags, free_port, wait_for
from prometheus_client import CollectorRegistry

from streamdeen import logs
from streamdeen.cli import main
from streamdeen.daemon import loop, query_api, query_server
from streamdeen.daemon.query_settings import QuerySettings
from streamdeen.errors import SettingsError, UnavailableError
from streamdeen.forecast.explain import TOPICS
from streamdeen.pipeline.queries import ForecastView
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from tests.support.queries import OPENAPI, Client, cause
from tests.support.streams import START, WIDTH, events_of, messages_of, small, teams

DOCS = Path(__file__).parents[2] / "docs"
ODD_IDS = ["a b+c", "é/?&=#%20", "line\nbreak", "𝄞" * 1024, "7", str(2**70)]
EVENTS = concatenate(
    [
        teams(windows=3),
        events_of(*(("a0", each, 250) for each in ODD_IDS)),
        events_of(("u", "v", 250, 1.0, "𝄞" * 1024), ("u", "v", 350, 1.0, "not yet")),
    ]
)
TOKEN = "a-token-for-the-tests"


def shard_of(events, name="all", **settings):
    updater = Updater(small(**settings))
    updater.add(events)
    messages = messages_of(list(updater.advance(START + 3 * WIDTH)), updater.settings)
    latest = {(each["network"], each.get("src")): each for each in messages}
    return SimpleNamespace(name=name, updater=updater, is_catching_up=False, published=latest)


@pytest.fixture(scope="module")
def shard():
    return shard_of(EVENTS)


@contextmanager
def serving(shard, **options):
    client, registry = Client(free_port()), CollectorRegistry()
    settings = QuerySettings(api_port=client.port, **options)
    with query_server.query_server(settings, registry) as client.committed:
        client.committed.ownership, client.registry = lambda: {shard.name: True}, registry
        client.committed.offer(shard)
        yield client


@pytest.fixture
def api(shard):
    with serving(shard) as client:
        yield client


def raw_reply(api, request):
    with socket.create_connection(("127.0.0.1", api.port), timeout=60) as connection:
        connection.sendall(request)
        return connection.recv(4096)


def test_links_are_the_published_messages_whatever_the_id(api, shard):
    for src in ["a0", *ODD_IDS]:
        assert api.links(src) == (200, shard.published["default", src])
    assert api.links("u", network="𝄞" * 1024) == (200, shard.published["𝄞" * 1024, "u"])
    assert api.registry.get_sample_value(
        "streamdeen_queries_total", {"route": "/v1/links", "status": "200"}
    ) == 2 + len(ODD_IDS)


def test_scores_are_the_published_ones_and_numbers_are_ids(api, shard):
    links = shard.published["default", "7"]["links"]
    status, answer = api.score([[7, each["dst"]] for each in links])
    window = {"window_start": START + 3 * WIDTH, "window_end": START + 4 * WIDTH}
    assert (status, answer) == (200, window | {"p": [each["p"] for each in links]})
    assert api.score([[7.0, "a0"], [2**70, "a0"]]) == api.score([["7", "a0"], [str(2**70), "a0"]])
    assert api.score([]) == (200, window | {"p": []})


def test_reasons_come_beside_the_same_scores(api):
    pairs = [["a0", "a1"], ["a0", "nobody"], ["a0", "a0"]]
    _, answer = api.score(pairs, explain=True)
    assert len(answer.pop("explanations")) == 3
    assert answer == api.score(pairs)[1]
    assert answer["p"][0] > answer["p"][1] > answer["p"][2] == 0


def test_groups_and_their_members_are_those_that_were_published(api, shard):
    groups = api.ask("GET", "/v1/groups")[1]["groups"]
    sizes = [{"group": each["group"], "size": each["size"]} for each in groups]
    assert sizes == shard.published["default", None]["groups"]["sizes"]
    for each in groups:
        members = api.ask("GET", f"/v1/groups/{each['group']}?network=default")[1]["members"]
        assert (len(members), members[:5]) == (each["size"], each["leaders"])
        assert {shard.published["default", x]["group"] for x in members} == {each["group"]}
    assert cause(api.ask("GET", "/v1/groups/99")) == (404, "unknown_group")
    assert cause(api.ask("GET", "/v1/groups?network=none")) == (404, "unknown_network")
    for wrong in ("/x", "/-1", f"/{2**64}", "?exclude=a0"):
        assert cause(api.ask("GET", f"/v1/groups{wrong}")) == (400, "bad_request")
    counted = {"route": "/v1/groups/{id}", "status": "200"}
    assert api.registry.get_sample_value("streamdeen_queries_total", counted) == len(groups)


def test_what_is_missing_is_named(api):
    assert cause(api.links("nobody")) == (404, "unknown_vertex")
    assert cause(api.links("u", network="none")) == (404, "unknown_network")
    assert cause(api.score([], network="none")) == (404, "unknown_network")
    assert cause(api.score([], network="not yet")) == (404, "no_forecast")
    assert cause(api.ask("GET", "/metrics")) == (404, "unknown_route")
    assert cause(api.ask("GET", "/v1/score")) == (405, "wrong_method")
    api.committed.offer(
        shard_of(events_of(("a", "b", 1), ("c", "d", 1)), bipartite=True, max_sources=1)
    )
    assert [api.links(each)[1].get("error") for each in "abcd"] == [None, "no_links"] * 2
    assert "only been a dst" in api.links("b")[1]["message"]


def test_a_bad_query_is_told_what_is_wrong(api):
    for query in ("", "src=", "src=a&src=b", "src=a&netwrk=b", "src=" + "x" * 1025):
        assert cause(api.ask("GET", f"/v1/links?{query}")) == (400, "bad_request")
    for pair in (["a"], ["a", "b", "c"], ["a", ""], ["a", None], ["a", True], ["a", 1.5], "ab"):
        status, answer = api.score([["a0", "a1"], pair])
        assert (status, "$.pairs[1]" in answer["message"]) == (400, True)
    assert "explian" in api.score([], explian=True)[1]["message"]
    unreadable = b"", b"{", b"[" * 10**5, b'{"pairs": [["\xff", "a"]]}', b'{"pairs": [[1e999, 1]]}'
    for body in (*unreadable, rb'{"pairs": [["\ud800", "a"]]}'):
        assert cause(api.ask("POST", "/v1/score", body)) == (400, "bad_request")


def test_a_compressed_body_is_refused_as_such(api):
    body = b'{"pairs": []}'
    reply = api.ask("POST", "/v1/score", gzip.compress(body), **{"Content-Encoding": "gzip"})
    assert cause(reply) == (415, "compressed_body")
    assert api.ask("POST", "/v1/score", body, **{"Content-Encoding": "identity"})[0] == 200


def test_the_limits_are_those_described(api):
    pair, most, explained = ["a0", "b1"], query_api.MAX_PAIRS, query_api.MAX_EXPLAINED_PAIRS
    assert len(api.score([pair] * most)[1]["p"]) == most
    assert cause(api.score([pair] * (most + 1))) == (413, "too_many_pairs")
    assert api.score([pair] * explained, explain=True)[0] == 200
    assert cause(api.score([pair] * (explained + 1), explain=True)) == (413, "too_many_pairs")
    page = (DOCS / "reference/queries.md").read_text()
    for limit in (most, explained, query_api.MAX_BODY_BYTES, query_server.MAX_CONNECTIONS):
        assert f"| {limit:,}" in page
    assert f"{query_api.MAX_BODY_BYTES:,} bytes" in json.dumps(OPENAPI)


def test_a_body_is_refused_before_it_has_all_come(api, monkeypatch):
    head, most = b"POST /v1/score HTTP/1.1\r\nHost: localhost\r\n", query_api.MAX_BODY_BYTES
    assert api.ask("POST", "/v1/score", b'{"pairs": []}'.ljust(most))[0] == 200
    assert b" 413 " in raw_reply(api, head + b"Content-Length: %d\r\n\r\n" % (most + 1))
    endless = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n" % (9 * most) + b" " * (most + 1)
    assert b" 413 " in raw_reply(api, head + endless)
    monkeypatch.setattr(query_api, "_BODY_SECONDS", 0.01)
    assert cause(api.ask("POST", "/v1/score", b"{", **{"Content-Length": "9"})) == (408, "timeout")


def test_connections_are_limited_and_silent_ones_are_closed(api, monkeypatch):
    def is_closed(connection):
        with suppress(ConnectionError):
            return connection.recv(1) == b""
        return True

    def connect():
        return stack.enter_context(socket.create_connection(("127.0.0.1", api.port), timeout=30))

    with ExitStack() as stack:
        with monkeypatch.context() as patch:
            patch.setattr(query_server, "_IDLE_SECONDS", 0.01)
            assert is_closed(connect())
        kept = connect()
        kept.sendall(b"GET /v1/links?src=a0 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b" 200 " in kept.recv(4096)
        monkeypatch.setattr(query_server, "MAX_CONNECTIONS", 1)
        assert is_closed(connect())


def test_a_client_that_never_reads_its_answers_is_dropped(api, monkeypatch):
    """It asks until the buffers both ways are full, and is stuck unless the server hangs up."""
    monkeypatch.setattr(query_server, "_IDLE_SECONDS", 0.5)
    monkeypatch.setattr(ForecastView, "links_message", lambda *_: {"links": "x" * 2**20})
    query = b"GET /v1/links?src=a0 HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 8000 + b"\r\n\r\n"
    with (
        socket.create_connection(("127.0.0.1", api.port), timeout=20) as connection,
        pytest.raises(ConnectionError),
    ):
        connection.sendall(query * 4000)


def test_a_failure_is_logged_and_the_next_query_is_answered(api, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(ForecastView, "score", lambda *_: 1 / 0)
        assert cause(api.score([["a", "b"]])) == (500, "internal")
    assert "ZeroDivisionError" in caplog.text
    assert api.score([["a", "b"]])[0] == 200


def test_a_slow_query_holds_up_neither_lists_nor_a_commit(api, shard, monkeypatch):
    scoring, may_end, score = threading.Event(), threading.Event(), ForecastView.score

    def slow_score(*arguments):
        scoring.set()
        may_end.wait(120)
        return score(*arguments)

    monkeypatch.setattr(ForecastView, "score", slow_score)
    asking = threading.Thread(target=api.score, args=([["a0", "a1"]],))
    asking.start()
    assert scoring.wait(120)
    api.committed.offer(shard_of(events_of(("new", "newer", 1))))
    assert api.links("new")[0] == 200
    assert asking.is_alive()
    may_end.set()
    asking.join()


def test_nothing_of_a_replaced_state_is_served_or_kept(api):
    old = shard_of(events_of(("gone", "b", 1), ("c", "d", 1)))
    api.committed.offer(old)
    assert api.links("gone")[0] == api.score([["gone", "b"]], explain=True)[0] == 200
    assert api.links("nobody")[0] == api.score([], network="none")[0] == 404
    keys = weakref.ref(old.updater.network("default").memory.keys)
    gc.disable()  # the daemon collects cycles only rarely
    try:
        del old
        api.committed.offer(shard_of(events_of(("c", "d", 1))))
        assert cause(api.links("gone")) == (404, "unknown_vertex")
        wait_for(lambda: keys() is None, "the old state to be freed", 10)
    finally:
        gc.enable()


def test_an_instance_says_what_it_does_not_have(api):
    def given(**ownership):
        api.committed.ownership = lambda: ownership or None

    old, new = (
        shard_of(events_of(("a", "b", time, 1.0, "moved")), name)
        for name, time in (("one", 1), ("two", 101))
    )
    api.committed.offer(old)
    for ownership, expected in [
        ({}, (503, "not_ready")),
        ({"all": False}, (503, "standby")),
        ({"all": False, "one": True}, (421, "wrong_instance")),
        ({"one": True, "two": True}, (503, "not_ready")),
    ]:
        given(**ownership)
        assert cause(api.links("a0")) == cause(api.score([["a0", "a1"]])) == expected
    api.committed.offer(new)
    assert api.links("a", network="moved")[1] == new.published["moved", "a"]
    assert cause(api.links("a0")) == (404, "unknown_network")
    new.is_catching_up = True
    api.committed.offer(new)
    given(two=True)
    assert cause(api.links("a", network="moved")) == (503, "not_ready")


def test_without_a_token_a_web_page_is_refused(api):
    for headers in ({"Host": "localhost:80"}, {"Host": "[::1]"}, {"Origin": "http://localhost:3"}):
        assert Client(api.port, **headers).links("a0")[0] == 200
    for name in ("page.example", "localhost.example", "127.0.0.1.example", "[", "null"):
        for headers in ({"Host": name}, {"Origin": f"http://{name}"}):
            assert cause(Client(api.port, **headers).score([])) == (403, "forbidden_host")


@pytest.mark.parametrize("source", ["file", "environment"])
def test_a_token_is_demanded_and_never_logged(shard, source, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    (path := tmp_path / "token").write_text(f"{TOKEN}\n")
    monkeypatch.setenv("STREAMDEEN_API_TOKEN", TOKEN if source == "environment" else "other")
    with serving(shard, api_token_file=path if source == "file" else None) as api:
        assert cause(api.links("a0")) == cause(api.ask("GET", "/")) == (401, "unauthorized")
        for wrong in (TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}", "Bearer", "Bearer \xff"):
            assert Client(api.port, Authorization=wrong).score([])[0] == 401
        assert Client(api.port, Authorization=f"bearer {TOKEN}", Host="name").links("a0")[0] == 200
        garbled = f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n"
        assert b" 400 " in raw_reply(api, garbled.encode())
    assert TOKEN not in caplog.text


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "forecasts.example"])
def test_beyond_loopback_it_does_not_start_without_a_token(host, monkeypatch):
    monkeypatch.setenv("STREAMDEEN_API_TOKEN", " ")
    with pytest.raises(SettingsError, match="needs a token: put one in STREAMDEEN_API_TOKEN"):
        QuerySettings(api_host=host).read_api_token()
    monkeypatch.setenv("STREAMDEEN_API_TOKEN", TOKEN)
    assert QuerySettings(api_host=host).read_api_token() == TOKEN


def test_the_command_refuses_an_unusable_token_before_it_connects(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("STREAMDEEN_API_TOKEN", "two words")
    with socket.create_server(("127.0.0.1", 0)) as no_broker:
        servers = f"127.0.0.1:{no_broker.getsockname()[1]}"
        options = flags(bootstrap_servers=servers, input_topic="in", output_topic="out", window=1)
        assert main(["serve", *options, *flags(state=tmp_path, api_port=free_port())]) == 2
    error = capsys.readouterr().err
    assert "must fit in an HTTP header" in error
    assert "two words" not in error


def test_the_command_reads_a_token_file_only_once_since_it_may_be_a_pipe(tmp_path, monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(writing, "w") as pipe:
        pipe.write(TOKEN)
    tokens = []
    monkeypatch.setattr(loop, "serve", lambda options, _: tokens.append(options.read_api_token()))
    for module, name in ((signal, "signal"), (logs, "configure"), (gc, "freeze")):
        monkeypatch.setattr(module, name, lambda *_: None)
    options = flags(bootstrap_servers="127.0.0.1:1", input_topic="in", output_topic="out", window=1)
    options += flags(state=tmp_path, api_port=1, api_token_file=f"/dev/fd/{reading}")
    with os.fdopen(reading):
        assert main(["serve", *options]) == 0
    assert tokens == [TOKEN]


def test_a_body_may_begin_with_a_byte_order_mark(api):
    body = '{"pairs": [["a0", "a1"]]}'.encode("utf-8-sig")
    assert api.ask("POST", "/v1/score", body) == api.score([["a0", "a1"]])


def test_lists_may_have_any_length_and_leave_out_ids(api, shard):
    published = shard.published["default", "a1"]
    best, *others = api.links("a1", k=20)[1]["links"]
    assert [x["p"] for x in (best, *others[:9])] == [x["p"] for x in published["links"]]
    assert len(others) == 19
    shorter = api.links("a1", k=3, exclude=[best["dst"], "nobody"])[1]
    assert shorter["links"] == others[:3]
    assert len(shorter["new_links"]) == 3
    sources = api.sources("a1", k=4, exclude=best["dst"])[1]["sources"]
    assert sources == [{"src": each["dst"], "p": each["p"]} for each in others[:4]]
    assert cause(api.sources("nobody")) == (404, "unknown_vertex")
    for wrong in ({"k": 0}, {"k": 10_001}, {"k": "ten"}, {"k": [1, 2]}, {"exclude": ""}):
        assert cause(api.links("a1", **wrong)) == (400, "bad_request")


def test_next_partners_need_live_and_then_take_every_parameter(api):
    assert cause(api.next("a0")) == (404, "not_live")
    shard = shard_of(EVENTS, live=True)
    fresh = SimpleNamespace(of=shard.updater.next_partners)
    api.committed.offer(shard, fresh=fresh)
    best, *others = api.next("a1", k=4)[1]["partners"]
    answer = api.next("a1", k=3, exclude=best["dst"], explain="true")[1]
    assert (answer["partners"], len(answer["explanations"])) == (others, 3)
    assert best not in api.next("a1", new="true")[1]["partners"]
    assert len(api.next("nobody")[1]["partners"]) == 10
    assert api.next("u", network="not yet")[1]["partners"][0]["dst"] == "v"


def test_a_port_in_use_is_named(api):
    with (
        pytest.raises(UnavailableError, match=f"cannot listen on 127.0.0.1:{api.port}"),
        query_server.query_server(QuerySettings(api_port=api.port), CollectorRegistry()),
    ):
        pass


def test_the_description_has_exactly_the_routes_and_the_message_of_the_topic():
    routes = query_api.QueryApi(None, None, None, None).application().router.routes()
    served = {(each.resource.canonical, each.method.lower()) for each in routes}
    described = {(path, method) for path, methods in OPENAPI["paths"].items() for method in methods}
    assert {each for each in served if each[1] != "head"} == described
    text = (DOCS / "schemas/links.json").read_text()
    topic = json.loads(text.replace("#/$defs/partners", "#/components/schemas/Partners"))
    schemas = OPENAPI["components"]["schemas"]
    assert schemas["Links"].items() <= topic.items()
    assert schemas["Partners"] == topic["$defs"]["partners"]


def test_the_manual_names_every_reason():
    page = (DOCS / "reference/queries.md").read_text()
    names = {each.name.replace("target_", "source_") for each in TOPICS} - {"volume"}
    assert names <= set(re.findall(r"`(\w+)`", page))
