"""The settings of a batch fit.

They stand apart from `batch` so that `streamdeen fit --help` need not import TensorFlow.
"""

from typing import Literal

from streamdeen.settings import Communities, FoldCase, Heading, WindowSettings, option, same_option


class FitSettings(WindowSettings):
    """The settings of `streamdeen.fit` and of the command `streamdeen fit`."""

    communities: Communities = 8
    dynamics: Literal["attas", "rw"] = same_option("dynamics")
    directed: bool = same_option("directed")
    fold_case: FoldCase = False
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
