"""The settings that decide what is forecast, and how their values are spelled."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from streamdeen.errors import SettingsError
from streamdeen.stream.limits import MAX_TIME

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def _parse_duration(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([dhms]?)", value.strip())
    if not match:
        raise ValueError("a duration reads like 90s, 15m, 1h or 7d")
    return round(float(match[1]) * _UNITS[match[2] or "s"], 6)


def format_duration(seconds: int) -> str:
    return next(f"{seconds // size}{unit}" for unit, size in _UNITS.items() if seconds % size == 0)


def _parse_instant(value: object) -> object:
    if isinstance(value, str) and re.fullmatch(r"-?\d+", value):
        return int(value)
    if isinstance(value, int | float):
        return value
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError("a time is Unix seconds or ISO 8601, like 2024-03-04T00:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


Duration = Annotated[int, BeforeValidator(_parse_duration), Field(ge=0, le=int(MAX_TIME))]
Instant = Annotated[int, BeforeValidator(_parse_instant), Field(ge=-MAX_TIME, le=MAX_TIME)]


class BaseSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


Chosen = TypeVar("Chosen", bound=BaseSettings)


def validate(
    options: type[Chosen], values: Mapping[str, Any], origins: Mapping[str, str] | None = None
) -> Chosen:
    """Check values. An error names each wrong one by its origin, such as its flag."""
    try:
        return options.model_validate(values)
    except ValidationError as error:
        problems = []
        for each in error.errors():
            problem = each["msg"].removeprefix("Value error, ").removeprefix("Input ")
            for name in map(str, each["loc"][:1]):
                origin = (origins or {}).get(name, name)
                given = f"{origin} is {values.get(name)!r}: {problem}"
                problem = given if name in values else f"{origin} is required"
            problems.append(problem)
        raise SettingsError("; ".join(problems)) from None


class Settings(BaseSettings):
    """The same events under the same settings give the same messages."""

    window: Duration = Field(gt=0, description="width of a window, like 90s, 15m, 1h or 7d")
    origin: Instant = Field(default=0, description="a time at which some window starts")
    communities: int = Field(default=32, ge=1, le=256, description="communities in the mixture")
    lag: int = Field(default=4, ge=1, le=64, description="recent slots that are optimised again")
    dynamics: Literal["attas", "rw"] = Field(
        default="rw", description="how vertices move: attention to neighbours, or a random walk"
    )
    scorer: Literal["blend", "model"] = Field(
        default="blend", description="the model blended with pair memory, or the model alone"
    )
    directed: bool = Field(default=False, description="tell senders from receivers")
    bipartite: bool = Field(
        default=False, description="src and dst are different kinds of thing; implies --directed"
    )
    top_k: int = Field(default=10, ge=1, le=100, description="partners in each list")
    seed: int = Field(default=0, ge=0, lt=2**63, description="seed of all randomness")
    max_sources: int = Field(
        default=100_000, ge=1, description="most vertices that get a message; the likeliest do"
    )
    max_vertices: int = Field(
        default=2_000_000, ge=10, description="most vertices of a network; the most dormant go"
    )
    max_pairs: int = Field(
        default=10_000_000, ge=10, description="most pairs remembered; the most dormant go"
    )
    max_window_events: int = Field(
        default=20_000_000, ge=1, description="most events of a network's window; more are refused"
    )
    max_networks: int = Field(default=1000, ge=1, description="most networks; more are refused")

    @property
    def ordered(self) -> bool:
        """Whether (a, b) is another pair than (b, a)."""
        return self.directed or self.bipartite

    def forecasting(self) -> "Settings":
        """These settings alone, without what a command adds to them."""
        return Settings(**self.model_dump(include=set(Settings.model_fields)))


ADJUSTABLE = frozenset({"top_k", *(name for name in Settings.model_fields if "max_" in name)})
"""The settings that may change while the state is kept."""
