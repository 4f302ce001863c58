"""Waiting for executors, on a clock of the test's own. The cluster's tests do it for real."""

from types import SimpleNamespace

import pytest

from sparkmm.engine.rdd import jvm, startup


class Application:
    """A context whose executors, of two cores each, join at the times given."""

    startTime = 0

    def __init__(self, arrivals, settings, master, now):
        self.arrivals, self.settings, self.master, self.now = arrivals, settings, master, now

    def getConf(self):
        return self.settings

    def executors(self):
        return sum(arrival <= self.now for arrival in self.arrivals)

    @property
    def defaultParallelism(self):
        return max(2, 2 * self.executors())

    def wait(self, seconds):
        """As the event of an interrupt, which comes after two hours."""
        self.now += seconds
        return self.now > 7200


@pytest.fixture
def wait(monkeypatch):
    def until(arrivals, settings=(), master="spark://master:7077", now=1.0):
        app = Application(arrivals, dict(settings), master, now)
        monkeypatch.setattr(startup, "time", SimpleNamespace(time=lambda: app.now))
        monkeypatch.setattr(jvm, "executors", Application.executors)
        startup.await_executors(app, app)
        assert startup.settled(app)
        return pytest.approx(app.now, abs=0.25)

    return until


def test_it_waits_until_they_stop_coming(wait):
    assert wait([4, 4.5, 5.2]) == 6.2
    assert wait([20, 22, 25]) == 25 * 1.15


def test_it_stops_at_the_cores_asked_for(wait):
    assert wait([4, 4.5, 5.2], {"spark.cores.max": "4"}) == 4.5
    assert wait([4], {"spark.cores.max": "2"}) == 4
    assert wait([4], {"spark.cores.max": "100"}) == 5


def test_it_does_not_wait_where_that_cannot_help(wait):
    assert wait([], {"spark.dynamicAllocation.enabled": "true"}) == 1
    assert wait([], master="local[2]") == 1
    assert wait([], master="yarn") == 1
    assert wait([4], now=3600) == 3600
    assert wait([4], now=50) == 51


def test_a_queued_application_is_told_why_and_still_gets_every_core(wait):
    with pytest.warns(UserWarning, match=r"no worker has room for spark.executor.memory \(8g\)") as warned:
        assert wait([600, 603], {"spark.executor.memory": "8g"}) == 608
    assert len(warned) == 1


def test_an_interrupt_ends_the_wait(wait):
    with pytest.warns(UserWarning, match="Still waiting"), pytest.raises(KeyboardInterrupt):
        wait([], now=7000)
