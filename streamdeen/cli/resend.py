"""Send dead letters back to their input topic, once the cause of their refusal is mended."""

from typing import Literal

from pydantic import Field

from streamdeen.cli.terminal import note
from streamdeen.daemon.settings import dead_letter_topic
from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.dead_letters import resend


class Arguments(Connection):
    output_topic: Topic = Field(description="the --output-topic of the daemon that refused them")
    reason: Literal[
        "unreadable", "late", "window_full", "too_many_networks", "future", "wrong_partition"
    ] = Field(description="send the letters with this reason that have not been sent before")


def run(arguments: Arguments) -> None:
    sent, cut = resend(arguments, dead_letter_topic(arguments.output_topic), arguments.reason)
    note(f"Dead letters sent back: {sent}")
    if cut:
        note(
            f"Left out {cut:,} that were cut to fit their topic. "
            "Their headers say where the whole records are"
        )
