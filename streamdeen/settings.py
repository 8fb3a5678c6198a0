"""The settings that decide what is forecast, and the means to declare and check settings.

Each setting is declared once, as a field of a pydantic model. Its flag, its environment variable,
its TOML key and its line of help are all derived from that field.
"""

import re
from collections.abc import Mapping
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from streamdeen.errors import SettingsError
from streamdeen.stream.limits import MAX_TIME

if TYPE_CHECKING:
    from streamdeen.stream.windows import WindowGrid

_SECONDS_PER_UNIT = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_DURATION = re.compile(r"(\d+(?:\.\d+)?)([dhms]?)")
_DAYS_PER_CALENDAR_UNIT = {"w": 7, "mo": 31, "y": 366}


def _parse_duration(value: object) -> object:
    """Convert text such as "15m" to seconds. Any other value is left for pydantic to check."""
    if not isinstance(value, str):
        return value
    match = _DURATION.fullmatch(value.strip())
    if not match:
        raise ValueError("a duration reads like 90s, 15m, 1h or 7d")
    return round(float(match[1]) * _SECONDS_PER_UNIT[match[2] or "s"], 6)


def _parse_span(value: object) -> int | str:
    """Convert a duration to seconds. Weeks, months and years stay text, in one spelling each."""
    if not isinstance(value, str) or _DURATION.fullmatch(value.strip()):
        return TypeAdapter[int](Duration).validate_python(value)
    match = re.fullmatch(r"(\d+)(w|mo|y)", value.strip())
    if not match:
        raise ValueError(
            "a window is a duration like 90s, 15m, 1h or 7d, or a whole number of calendar weeks, "
            "months or years like 1w, 3mo or 1y"
        )
    count, unit = int(match[1]), match[2]
    if not 0 < count * _DAYS_PER_CALENDAR_UNIT[unit] * _SECONDS_PER_UNIT["d"] <= MAX_TIME:
        raise ValueError("should be greater than 0, and no more than about 3,000 years")
    return f"{count // 12}y" if unit == "mo" and count % 12 == 0 else f"{count}{unit}"


def _parse_window(value: object) -> int | str:
    if not (window := _parse_span(value)):
        raise ValueError("should be greater than 0")
    return window


def format_duration(duration: int | str) -> str:
    """Write seconds in the largest unit that divides them, so that 7200 becomes "2h".

    A calendar window such as "1mo" is text already, and is returned as it is.
    """
    if isinstance(duration, str):
        return duration
    return next(
        f"{duration // size}{unit}"
        for unit, size in _SECONDS_PER_UNIT.items()
        if duration % size == 0
    )


def _is_unix_time(value: object) -> bool:
    return isinstance(value, int | float) or bool(re.fullmatch(r"-?\d+", str(value)))


def _parse_instant(value: object, timezone: str) -> object:
    """Convert Unix seconds or ISO 8601 to Unix seconds. A time without a zone is in `timezone`."""
    if _is_unix_time(value):
        return value if isinstance(value, int | float) else int(str(value))
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError("a time is Unix seconds or ISO 8601, like 2024-03-04T00:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timezone)).timestamp()


def _grid(window: int | str, origin: int, timezone: str) -> "WindowGrid":
    from streamdeen.stream.windows import window_grid  # it needs NumPy, and `--help` does not

    return window_grid(window, origin, timezone)


def _check_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError("a time zone is a name like UTC or Europe/Paris") from None
    return name


Duration = Annotated[int, BeforeValidator(_parse_duration), Field(ge=0, le=int(MAX_TIME))]
Span = Annotated[int | str, PlainValidator(_parse_span)]
"""A number of seconds, or a number of calendar weeks, months or years such as "3mo"."""
Window = Annotated[int | str, PlainValidator(_parse_window)]
"""A `Span` that is not 0."""


class Heading(StrEnum):
    """The headings under which `--help` lists options, in the order in which it shows them."""

    REQUIRED = "required"
    MOST_USED = "most used"
    FIELDS = "where an event's fields are"
    FILE = "reading the file"
    FORECAST = "what is forecast"
    SIMULATION = "what is simulated"
    SURPRISES = "surprises"
    MODEL = "the model"
    FITTING = "fitting"
    SELECTION = "what is shown"
    FORGETTING = "what is forgotten, and where"
    OUTPUT = "output"
    SENDING = "sending"
    WINDOWS = "closing windows"
    LIMITS = "limits"
    KAFKA = "Kafka connection"
    TOPICS = "Kafka topics"
    INSTANCES = "failover and scaling"
    SECURITY = "security"
    QUERIES = "answering queries"
    MONITORING = "monitoring"
    GENERAL = "general"


def option(heading: Heading, metavar: str | None = None, **field: Any) -> Any:
    """Declare a setting: a pydantic `Field`, and how `--help` presents it.

    `metavar` is the placeholder for the value, such as FILE. A switch or a choice among fixed
    words needs none. The field's `description` is shown by both `--help` and Python's `help`.
    """
    return Field(json_schema_extra={"heading": heading, "metavar": metavar}, **field)


Communities = Annotated[
    int,
    option(
        Heading.MODEL,
        "N",
        ge=1,
        le=256,
        description="number of communities in the model; time and memory grow in proportion",
    ),
]
"""The type of the `communities` setting, to which each command gives its own default."""

Timezone = Annotated[
    str,
    AfterValidator(_check_timezone),
    option(
        Heading.FIELDS,
        "ZONE",
        description="time zone, like Europe/Paris, of times that are written without one, and of "
        "the days, weeks, months and years that windows follow",
    ),
]
"""The type of the `timezone` setting, which both reading events and cutting windows need."""

FoldCase = Annotated[
    bool,
    option(
        Heading.FIELDS,
        description="take ids that differ only in case or in Unicode's forms for one vertex, and "
        "publish them in lower case",
    ),
]


class BaseSettings(BaseModel):
    """The base of all settings classes. They are immutable, and refuse unknown names and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


SettingsT = TypeVar("SettingsT", bound=BaseSettings)


def validate(
    settings_class: type[SettingsT],
    values: Mapping[str, Any],
    origins: Mapping[str, str] | None = None,
) -> SettingsT:
    """Build `settings_class` from `values`, or raise a `SettingsError` that names every problem.

    `origins` says where each value came from, such as a flag or an environment variable, so that
    the error can name it as the user wrote it.
    """
    try:
        return settings_class.model_validate(values)
    except ValidationError as error:
        problems = []
        for each in error.errors():
            problem = problem_of(each)
            for name in map(str, each["loc"][:1]):
                origin = (origins or {}).get(name, name)
                given = f"{origin} is {values.get(name)!r}: {problem}"
                problem = given if name in values else f"{origin} is required"
            problems.append(problem)
        raise SettingsError("; ".join(problems)) from None


def problem_of(error: Mapping[str, Any]) -> str:
    """Return what one of pydantic's errors says, in words that can follow a setting's name."""
    return str(error["msg"]).removeprefix("Value error, ").removeprefix("Input ")


class WindowSettings(BaseSettings):
    """The settings that divide time into windows, for online forecasting and for a batch fit."""

    window: Window = option(
        Heading.REQUIRED,
        "DURATION",
        description="width of the time windows that events are grouped in, like 90s, 15m, 1h or "
        "7d; or calendar weeks, months or years, like 1w, 3mo or 1y",
    )
    timezone: Timezone = "UTC"  # It is declared before the origin, which may be written in it.
    origin: int = option(
        Heading.FORECAST,
        "TIME",
        default=0,
        ge=-int(MAX_TIME),
        le=int(MAX_TIME),
        description="align the windows so that one starts at this time, in Unix seconds or "
        "ISO 8601; with 0, days start at midnight, weeks on Monday and months on the first",
    )

    @field_validator("origin", mode="before")
    @classmethod
    def _parse_origin(cls, value: object, others: ValidationInfo) -> object:
        """Read the origin. Refuse a date that comes to 0, where 0 would not start a window."""
        window, timezone = others.data.get("window"), others.data.get("timezone", "UTC")
        origin = _parse_instant(value, timezone)
        is_date_of_zero = origin == 0 and not _is_unix_time(value)
        if window and is_date_of_zero and _grid(window, 0, timezone).start_of(0) != 0:
            raise ValueError("that is Unix time 0, which means no origin; name a later start")
        return origin

    @property
    def grid(self) -> "WindowGrid":
        """The division of time into windows that these settings ask for."""
        return _grid(self.window, self.origin, self.timezone)


class Settings(WindowSettings):
    """The settings of online forecasting, shared by the commands and by `Forecaster`.

    They are saved in each checkpoint. The same events under the same settings give the same
    messages.
    """

    communities: Communities = 32
    lag: int = option(
        Heading.MODEL,
        "N",
        default=4,
        ge=1,
        le=64,
        description="number of recent windows with events that are refitted when a window closes",
    )
    dynamics: Literal["attas", "rw"] = option(
        Heading.MODEL,
        default="rw",
        description="how vertices drift between communities: rw is a random walk, and attas "
        "(attention augmented state space) pulls a vertex towards its neighbours",
    )
    scorer: Literal["blend", "model"] = option(
        Heading.MODEL,
        default="blend",
        description="how pairs are ranked: blend combines the model with each pair's own history, "
        "and model uses the model alone",
    )
    directed: bool = option(
        Heading.FORECAST, default=False, description="treat a to b and b to a as different pairs"
    )
    bipartite: bool = option(
        Heading.FORECAST,
        default=False,
        description="treat src and dst as different kinds of thing, such as users and pages; "
        "pairs are then directed",
    )
    fold_case: FoldCase = False
    top_k: int = option(
        Heading.FORECAST,
        "K",
        default=10,
        ge=1,
        le=100,
        description="number of likeliest partners, and of likeliest new ones, listed for a vertex",
    )
    publish: Literal["all", "changed", "none"] = option(
        Heading.FORECAST,
        default="all",
        description="whose lists are ranked and published in each window: all, those that had an "
        "event or are likeliest to have changed, or none; a query gives any vertex's",
    )
    live: bool = option(
        Heading.FORECAST,
        default=False,
        description="also forecast each vertex's next partner, counting every event from the "
        "moment it is taken",
    )
    seed: int = option(
        Heading.MODEL,
        "N",
        default=0,
        ge=0,
        lt=2**63,
        description="random seed; the same seed and input give the same result",
    )
    surprise_rate: float | None = option(
        Heading.SURPRISES,
        "SHARE",
        default=None,
        ge=1e-6,
        le=0.25,
        description="raise alarms for pairs and vertices that meet strangers, or do far more than "
        "they usually do; for at most this share of them in the long run, like 0.01",
    )
    max_surprises: int = option(
        Heading.SURPRISES,
        "N",
        default=1000,
        ge=1,
        description="publish at most this many surprising pairs, and as many vertices, for one "
        "window of a network, choosing the most surprising",
    )
    max_sources: int = option(
        Heading.LIMITS,
        "N",
        default=100_000,
        ge=1,
        description="forecast for at most this many vertices of a network, choosing those "
        "likeliest to be active",
    )
    quiet_after: int | None = option(
        Heading.LIMITS,
        "N",
        default=None,
        ge=1,
        le=1_000_000,
        description="do not publish a vertex that has been silent for more than this many windows "
        "with events, until its next event",
    )
    max_vertices: int = option(
        Heading.LIMITS,
        "N",
        default=2_000_000,
        ge=10,
        description="keep at most this many vertices of a network, forgetting those that have "
        "been silent longest",
    )
    max_pairs: int = option(
        Heading.LIMITS,
        "N",
        default=10_000_000,
        ge=10,
        description="remember at most this many pairs of a network, forgetting those that have "
        "been silent longest",
    )
    max_window_events: int = option(
        Heading.LIMITS,
        "N",
        default=20_000_000,
        ge=1,
        description="accept at most this many events in one window of a network, refusing the rest",
    )
    max_networks: int = option(
        Heading.LIMITS,
        "N",
        default=1000,
        ge=1,
        description="keep at most this many separate networks, refusing the events of any others",
    )

    @property
    def ordered(self) -> bool:
        """Whether (a, b) and (b, a) are different pairs."""
        return self.directed or self.bipartite

    def forecasting(self) -> "Settings":
        """Return a plain `Settings`, without the fields that a command's subclass adds."""
        return Settings(**self.model_dump(include=set(Settings.model_fields)))


class IgnoreSettings(BaseSettings):
    """The option that excuses ids from alarms. It names a file, and is not saved in the state."""

    surprise_ignore: Path | None = option(
        Heading.SURPRISES,
        "FILE",
        default=None,
        description="raise no alarm for the ids in this file, one to a line, or for their events; "
        "it is read again when it changes",
    )


ADJUSTABLE_SETTINGS = frozenset(
    {
        "top_k",
        "publish",
        "live",
        "surprise_rate",
        "max_surprises",
        "max_sources",
        "quiet_after",
        "max_vertices",
        "max_pairs",
        "max_window_events",
        "max_networks",
    }
)
"""The settings that may differ from those of the saved state that a run continues from."""


def describe(values: Mapping[str, Any]) -> str:
    """Write the values of settings on one line, as a user would give them."""
    shown = {"window": None, "origin": None, **values} | {
        "window": format_duration(values["window"])
    }
    return ", ".join(
        f"{name}={str(value).lower() if isinstance(value, bool) else value}"
        for name, value in shown.items()
    )


def same_option(name: str) -> Any:
    """Declare a field of another settings class exactly as `Settings` declares `name`."""
    return Settings.model_fields[name]
