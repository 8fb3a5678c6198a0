"""Under --fold-case, every way of naming a vertex takes any of its spellings."""

import pytest

import streamdeen
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import resume
from streamdeen.errors import SettingsError, StateError
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate, folded
from tests.support.streams import SMALL, flood, small, teams


def test_questions_and_the_list_to_ignore_take_any_spelling(tmp_path):
    (tmp_path / "ignore").write_text("A0\n")
    events = concatenate([teams(), flood("A0", "a1", 7), flood("B0", "b1", 7)])
    options = {"fold_case": True, "live": True, "surprise_rate": 0.1}
    forecaster = streamdeen.Forecaster(**SMALL, **options, surprise_ignore=tmp_path / "ignore")
    alarms = forecaster.update(events)[-1]["surprises"]
    assert {each["src"] for each in alarms} & {"a0", "b0", "B0"} == {"b0"}
    assert forecaster.links("A0", exclude=["A1"]) == forecaster.links("a0", exclude=["a1"])
    assert forecaster.next_partners("A0") == forecaster.next_partners("a0")
    for score in (forecaster.score, forecaster.score_next):
        assert score(["A0", "A0"], ["A1", "a0"]).tolist() == [*score(["a0"], ["a1"]), 0]
    forecaster.save(tmp_path / "state")
    with pytest.raises(SettingsError, match="fold_case=True"):
        streamdeen.Forecaster.load(tmp_path / "state", fold_case=False)


def test_a_restart_must_fold_as_the_state_did():
    with pytest.raises(StateError, match=r"fold_case = False \(not True\)"):
        resume(Checkpoint(Updater(small()).snapshot(), {}), small(fold_case=True))


def test_forgetting_takes_any_spelling():
    assert Unwanted.of(["STRASSE", "Straße"], None, small(fold_case=True)).src == ["strasse"] * 2


def test_folding_twice_changes_nothing_more():
    once = folded([chr(x) + "A" for x in range(1, 0x2FFF)])
    assert folded(once) == once
