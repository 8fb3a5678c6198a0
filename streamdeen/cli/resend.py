"""Send refused records (dead letters) back to their input topic, to be tried again."""

from typing import Literal

from streamdeen.cli.terminal import note
from streamdeen.daemon.settings import dead_letter_topic
from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.dead_letters import resend
from streamdeen.settings import Heading, option


class Arguments(Connection):
    """The options of `streamdeen resend`."""

    output_topic: Topic = option(
        Heading.REQUIRED,
        "TOPIC",
        description="the --output-topic of the daemon whose dead letters are to be sent back",
    )
    reason: Literal[
        "unreadable", "late", "window_full", "too_many_networks", "future", "wrong_partition"
    ] = option(
        Heading.REQUIRED,
        description="send back the dead letters that were refused for this reason, "
        "except those sent back before",
    )


def run(arguments: Arguments) -> None:
    """Send the dead letters back, and say how many were sent and how many were truncated.

    This is of use once the cause of their refusal has been put right.
    """
    sent, cut = resend(arguments, dead_letter_topic(arguments.output_topic), arguments.reason)
    note(f"Dead letters sent back: {sent}")
    if cut:
        note(
            f"Left out {cut:,} that were cut to fit their topic. "
            "Their headers say where the whole records are"
        )
