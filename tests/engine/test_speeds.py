"""The planner's rates follow the machine, and stay the same from one run to the next."""

import numpy as np
import pytest

import sparkmm
from sparkmm.engine import speeds, threads
from sparkmm.engine.speeds import Speeds
from tests.support import skewed


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "sparkmm"


def test_a_machine_is_measured_once(folder):
    first = speeds.saved_for("one", speeds.measure)
    assert 0 < first.gflops <= first.float32_gflops * 2
    assert speeds.saved_for("one", lambda: pytest.fail("It was measured again.")) == first
    assert speeds.saved_for("another", lambda: Speeds(1, 2, 3)) == Speeds(1, 2, 3)
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("content", ["", "[]", '{"gflops": 1}', '{"gflops": 0, "float32_gflops": 1, "slowness": 1}'])
def test_a_damaged_record_is_replaced(folder, content):
    folder.mkdir()
    (folder / "speeds-one.json").write_text(content)
    assert (
        speeds.saved_for("one", lambda: Speeds(1, 2, 3)) == speeds.saved_for("one", speeds.measure) == Speeds(1, 2, 3)
    )


def test_where_nothing_can_be_recorded_every_run_gets_the_same_speeds(folder):
    folder.write_text("a file, where the folder would be")
    assert speeds.saved_for("one", lambda: Speeds(1, 2, 3)) == speeds.REFERENCE


def test_the_method_follows_the_speeds(monkeypatch, rng):
    x = skewed(rng, 12_000, 400)
    methods = []
    for setting in ("1000,2000,1", "0.1,0.2,1"):
        monkeypatch.setenv("SPARKMM_SPEEDS", setting)
        methods.append(sparkmm.plan(x.T, x).method)
    assert methods == ["exact", "hybrid"]


@pytest.mark.parametrize("setting", ["fast", "1,2", "1,2,0", "1,2,nan", "1,2,3,4"])
def test_a_bad_setting_is_named(monkeypatch, setting):
    monkeypatch.setenv("SPARKMM_SPEEDS", setting)
    with pytest.raises(sparkmm.UsageError, match="SPARKMM_SPEEDS must be three"):
        sparkmm.gram(np.eye(3))


def test_reading_ahead_keeps_the_order_and_passes_a_failure_on():
    def items():
        yield from (0, None, 2)
        raise sparkmm.DataError("the fourth")

    seen = []
    with pytest.raises(sparkmm.DataError, match="the fourth"):
        seen.extend(threads.read_ahead(items()))
    assert seen == [0, None, 2]
