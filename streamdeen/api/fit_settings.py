"""The settings of a batch fit."""

from typing import Any, Literal

from pydantic import Field

from streamdeen.settings import BaseSettings, Duration, Instant, Settings


def _as_in_a_stream(name: str) -> Any:
    return Settings.model_fields[name]


class FitSettings(BaseSettings):
    window: Duration = _as_in_a_stream("window")
    origin: Instant = _as_in_a_stream("origin")
    communities: int = Field(default=8, ge=1, le=256, description="communities in the mixture")
    dynamics: Literal["attas", "rw"] = _as_in_a_stream("dynamics")
    directed: bool = _as_in_a_stream("directed")
    seed: int = _as_in_a_stream("seed")
    restarts: int = Field(default=5, ge=1, le=1000, description="random starts; the best goes on")
    steps: int | None = Field(
        default=None,
        ge=1,
        le=10_000_000,
        description="steps of Adam (default: 2000, down to 150 for a large network)",
    )
