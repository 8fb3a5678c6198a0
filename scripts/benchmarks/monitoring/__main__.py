"""Does a real Prometheus answer the dashboard and the rules, and notice real faults?"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.harness import Broker, free_port, wait_for
from benchmarks.monitoring.prometheus import DEPLOY, Prometheus, fetch, promtool
from benchmarks.monitoring.queries import dashboard_queries, unconditional
from benchmarks.monitoring.site import WINDOWS, Site

Check = tuple[str, bool]


def file_checks() -> Iterator[Check]:
    folder = DEPLOY / "prometheus"
    yield "promtool check config", promtool("check", "config", folder / "prometheus.yml")
    for path in sorted(folder.glob("tests/*.yml")):
        yield f"promtool test rules {path.name}", promtool("test", "rules", path)


def live_checks(folder: Path, stack: ExitStack) -> Iterator[Check]:
    broker = stack.enter_context(Broker(folder))
    site, ports = Site(folder, broker.servers), [free_port(), free_port()]
    daemons = [stack.enter_context(site.daemon(port)) for port in ports]
    prometheus = stack.enter_context(Prometheus(folder, ports))
    prometheus.wait_for_log("Server is ready")

    def answers(query: str, seconds: float = 10) -> bool:
        return soon(lambda: any(e["value"][1] != "NaN" for e in prometheus.query(query)), seconds)

    def alerts(*names: str) -> bool:
        return soon(lambda: {f"Streamdeen{name}" for name in names} <= prometheus.alerts(), 60)

    wait_for(lambda: any("standing by" in each.log for each in daemons), "a standby")
    wait_for(partial(prometheus.query, "count(streamdeen_partitions) == 2"), "both to be scraped")
    site.feed()
    yield "every window closes", answers(f"sum(streamdeen_forecasts_total) == {WINDOWS}", 180)
    yield "no alert, with a standby and a quiet stream", soon(lambda: not prometheus.alerts(), 10)
    for port in ports:
        yield "promtool check metrics", promtool("check", "metrics", text=fetch(port, "/metrics"))

    site.send_nonsense()
    yield "an unreadable record is noticed", alerts("Rejects")
    site.feed()
    yield "late events are noticed", alerts("LateEvents")

    for title, query in dashboard_queries():
        yield f"dashboard: {title}", answers(query)
    for rule in prometheus.rules():
        answered = all(map(answers, unconditional(rule["query"])))
        yield f"rule: {rule['name']}", rule["health"] == "ok" and answered

    reader, standby = daemons
    if prometheus.query(f'streamdeen_partitions{{instance="127.0.0.1:{ports[1]}"}} > 0'):
        standby, reader = daemons
    reader.stop()
    yield "a stopped instance is noticed", alerts("InstanceDown")
    yield (
        "the standby reports on the network",
        answers("streamdeen_vertices and on (instance) up == 1", 60),
    )
    broker.stop()
    yield "a lost broker is noticed", alerts("BrokerErrors", "NotReady")
    standby.kill()
    yield "that none reads is noticed", alerts("NotReading")


def soon(condition: Callable[[], bool], seconds: float) -> bool:
    try:
        return wait_for(condition, "a check to pass", seconds)
    except TimeoutError:
        return False


def report(checks: Iterator[Check]) -> Iterator[bool]:
    for name, passed in checks:
        print(f"{'ok' if passed else 'FAILED':6} {name}", flush=True)
        yield passed


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench monitoring", description=__doc__)
    parser.add_argument("--data", help="not used: the events are simulated")
    parser.parse_args()
    if missing := [e for e in ("prometheus", "promtool", "java", "mvn") if not shutil.which(e)]:
        parser.exit(2, f"{parser.prog}: not on the PATH: {', '.join(missing)}\n")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        results = [*report(file_checks()), *report(live_checks(Path(folder), stack))]
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
