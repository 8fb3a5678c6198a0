"""The settings of a batch fit.

They stand apart from `batch` so that `streamdeen fit --help` need not import TensorFlow.
"""

from typing import TYPE_CHECKING, Literal

from streamdeen.settings import (
    BaseSettings,
    Communities,
    Duration,
    Heading,
    Instant,
    Timezone,
    option,
    same_option,
)

if TYPE_CHECKING:
    from streamdeen.stream.windows import WindowGrid


class FitSettings(BaseSettings):
    """The settings of `streamdeen.fit` and of the command `streamdeen fit`."""

    window: Duration = same_option("window")
    origin: Instant = same_option("origin")
    timezone: Timezone = "UTC"
    communities: Communities = 8
    dynamics: Literal["attas", "rw"] = same_option("dynamics")
    directed: bool = same_option("directed")
    seed: int = same_option("seed")
    restarts: int = option(
        Heading.FITTING,
        "N",
        default=5,
        ge=1,
        le=1000,
        description="number of random starts to try; the best of them is optimised further",
    )
    steps: int | None = option(
        Heading.FITTING,
        "N",
        default=None,
        ge=1,
        le=10_000_000,
        description="number of steps of the Adam optimiser; if unset, 2000, falling to 150 for a "
        "large network",
    )

    @property
    def grid(self) -> "WindowGrid":
        """The division of time into windows that these settings ask for."""
        from streamdeen.stream.windows import WindowGrid

        return WindowGrid(self.window, self.origin)
