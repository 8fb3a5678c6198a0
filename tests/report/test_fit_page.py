import itertools
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from benchmarks.harness import flags

from streamdeen.api import batch
from streamdeen.cli import main
from streamdeen.model.batch import fitting, initialise
from streamdeen.model.batch.optimise import AdamResult
from streamdeen.report.series import likeliest_pairs
from tests.report.reading import Page
from tests.support import planted


@pytest.fixture(scope="module")
def fit():
    """A fit that stops at its warm start, so that the optimiser need not be compiled."""

    def warm(observed, options, _):
        seeds = initialise.pooled_responsibilities(observed, options, np.random.default_rng(0))
        return fitting.to_fitted(
            observed, AdamResult(fitting.warm_start(observed, options, seeds), 0)
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "fit", warm)
        return batch.fit(planted.columns(), **planted.SETTINGS)


def test_the_page_describes_and_claims_no_forecast(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batch, "fit_events", lambda *_: fit)
    pyarrow.csv.write_csv(pa.table(planted.columns()), "events.csv")
    options = flags(**planted.SETTINGS, tables="out", report="out/r.html")
    assert main(["fit", "events.csv", *options]) == 0
    page = Page((tmp_path / "out/r.html").read_text(encoding="utf-8"))
    assert "forecast" not in page.text.lower().replace("is no forecast", "")
    assert "recall" not in page.text.lower()
    counts = Counter(fit.edges()["community"].to_pylist())
    for community, count in counts.items():
        assert page.row(str(community))[2] == f"{round(count / counts.total(), 3):.1%}"


def test_the_likeliest_pairs_are_split_by_whether_they_met(fit):
    edges = fit.edges().to_pylist()
    last = max(edge["window_start"] for edge in edges)
    met = {frozenset((x["src"], x["dst"])) for x in edges if x["window_start"] == last}
    pairs = list(itertools.combinations(set().union(*met), 2))
    scores = dict(zip(map(frozenset, pairs), fit.score(*zip(*pairs, strict=True)), strict=True))
    ranked = sorted(scores, key=scores.get, reverse=True)
    for links, has_met in zip(likeliest_pairs(fit, directed=False), (True, False), strict=True):
        expected = [pair for pair in ranked if (pair in met) == has_met][:10]
        assert [frozenset(link[:2]) for link in links] == expected
