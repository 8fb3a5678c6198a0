"""A link scorer for a random network, which the tests of candidates and features share."""

import numpy as np
import pytest

from streamdeen.forecast.scorers import scorer_for
from streamdeen.stream.events import make_events
from tests.forecast.dense import VERTICES
from tests.support.streams import START, WIDTH, last_network, small


@pytest.fixture(scope="session")
def random_events():
    """Five windows. Some vertices have more partners than a walk follows or than are proposed."""
    random = np.random.default_rng(0)
    src, dst = (VERTICES * random.random((2, 4000)) ** [[3], [1]]).astype(int).astype(str)
    times = START + np.linspace(0, 5 * WIDTH, 4000, endpoint=False)
    return make_events(src, dst, times, random.uniform(1, 2, 4000))


@pytest.fixture(scope="session", params=[False, True], ids=["undirected", "directed"])
def settings(request):
    return small(directed=request.param)


@pytest.fixture(scope="session")
def network(random_events, settings):
    return last_network(random_events, settings)


@pytest.fixture(scope="session")
def scorer(network, settings):
    return scorer_for(network, settings)
