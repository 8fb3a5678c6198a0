"""The deployment files, held to the real command line and to each other."""

import configparser
import json
import re
import shlex
import tomllib
from pathlib import Path
from unittest.mock import patch

import pytest
import yaml

from streamdeen.cli import main
from streamdeen.daemon.health import STALL_SECONDS
from streamdeen.daemon.settings import ServeSettings

ROOT = Path(__file__).parents[2]
SETTINGS = (ROOT / "services/updater/settings.toml").read_text()
DOCKERFILE = (ROOT / "services/updater/Dockerfile").read_text()
INSTALLED_SETTINGS = "/etc/streamdeen/settings.toml"


def deployed(name):
    return yaml.safe_load((ROOT / "deploy" / name).read_text())


def instructions(word):
    return re.findall(rf"^{word} (.+)", DOCKERFILE, re.MULTILINE)


IMAGE_COMMAND = json.loads(instructions("CMD")[0])
IMAGE_VARIABLES = dict(e.split("=") for e in instructions("ENV") if e.startswith("STREAMDEEN_"))


@pytest.fixture
def parse(tmp_path):
    """What a command would be run with, if these settings were installed."""

    def parse(words, variables=(), settings=SETTINGS):
        path, variables = tmp_path / "settings.toml", dict(variables)
        path.write_text(settings)
        with (
            patch(f"streamdeen.cli.{words[0]}.run") as run,
            patch("streamdeen.logs.configure"),
            patch.dict("os.environ", variables),
        ):
            assert main([str(path) if each == INSTALLED_SETTINGS else each for each in words]) == 0
        (arguments,) = run.call_args.args
        # The command itself passes over a variable that it does not know.
        assert {f"STREAMDEEN_{e.upper()}" for e in arguments.model_fields_set} >= variables.keys()
        return arguments

    return parse


def test_the_annotated_settings_show_every_option_and_the_true_defaults(parse):
    uncommented = re.sub(r"^# (?=\w+ = )", "", SETTINGS, flags=re.MULTILINE)
    assert tomllib.loads(uncommented).keys() == ServeSettings.model_fields.keys()
    with_oauth = [*IMAGE_COMMAND, "--sasl-mechanism=OAUTHBEARER", "--security-protocol=SASL_SSL"]
    for alternative in ("time_unit", "time_format"):
        parse(with_oauth, settings=uncommented.replace(f"\n{alternative} =", "\n#"))

    defaults = re.sub(r".*# example.*", "", uncommented)
    shown, plain = parse(IMAGE_COMMAND, settings=defaults), parse(IMAGE_COMMAND)
    assert shown.model_dump() == plain.model_dump()


def test_the_image_serves_on_its_exposed_port_and_not_as_root(parse):
    serving = parse(IMAGE_COMMAND, IMAGE_VARIABLES)
    assert instructions("EXPOSE") == [str(serving.metrics_port)]
    assert serving.metrics_host == "0.0.0.0"
    assert int(instructions("USER")[-1].partition(":")[0]) > 0


def test_the_build_context_is_what_the_image_copies():
    copies = (each.split()[:-1] for each in instructions("COPY") if "--from" not in each)
    sources = {source for each in copies for source in each}
    assert sources == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / source).exists() for source in sources)


def test_the_services_of_compose_fit_together(parse):
    services = deployed("compose.yaml")["services"]
    serving = parse(IMAGE_COMMAND, IMAGE_VARIABLES | services["updater"]["environment"])
    simulating, feeding = (parse(shlex.split(services[e]["command"])) for e in ("simulate", "feed"))

    assert (simulating.output,) == feeding.events
    assert simulating.window == feeding.close == serving.window
    assert (feeding.topic,) == serving.input_topic
    assert f"--topic {feeding.topic} " in services["topic"]["command"]
    assert feeding.bootstrap_servers == serving.bootstrap_servers
    listeners = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert f"INTERNAL://{serving.bootstrap_servers}" in listeners
    assert f"state:{serving.state}" in services["updater"]["volumes"]
    (job,) = deployed("prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"updater:{serving.metrics_port}"]}]


def test_compose_publishes_on_loopback_and_mounts_files_that_exist():
    for service in deployed("compose.yaml")["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [each.partition(":")[0] for each in service.get("volumes", ())]
        assert all((ROOT / "deploy" / each).exists() for each in sources if each.startswith("."))


def test_the_pod_has_the_volume_the_port_and_the_time_that_the_daemon_needs(parse):
    pod = deployed("kubernetes/deployment.yaml")["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    mounts = {each["name"]: Path(each["mountPath"]) for each in container["volumeMounts"]}
    ((name, settings),) = deployed("kubernetes/settings.yaml")["data"].items()
    serving = parse(IMAGE_COMMAND, IMAGE_VARIABLES, settings)

    assert mounts["settings"] / name == Path(INSTALLED_SETTINGS)
    assert mounts["state"] == serving.state
    assert container["ports"] == [{"name": "metrics", "containerPort": serving.metrics_port}]
    assert pod["terminationGracePeriodSeconds"] > STALL_SECONDS
    assert pod["enableServiceLinks"] is False


def test_the_unit_has_the_directory_and_the_time_that_the_daemon_needs(parse):
    unit = configparser.ConfigParser(strict=False)
    unit.read(ROOT / "deploy/systemd/streamdeen.service")
    service = unit["Service"]
    serving = parse(shlex.split(service["ExecStart"])[1:])

    assert serving.state == Path("/var/lib", service["StateDirectory"])
    assert int(service["TimeoutStopSec"]) > STALL_SECONDS
