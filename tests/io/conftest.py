import functools

import pytest

from sparkmm.engine import parts
from sparkmm.io import parquet


@pytest.fixture
def on_driver(monkeypatch):
    """Parquet is decoded on the driver, by the code that tasks run, for tests that are not about Spark."""
    monkeypatch.setattr(parquet, "Parts", functools.partial(parts.Parts, near=True))
    monkeypatch.setattr(parquet.ParquetTable, "reader", lambda *args: None)
