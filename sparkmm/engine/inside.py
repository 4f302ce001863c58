"""Whether this process is a worker of a Spark Connect server's, and so sees the storage that its client cannot."""

from __future__ import annotations

_is_a_task = False


def enter_task() -> None:
    global _is_a_task
    _is_a_task = True


def is_on_server() -> bool:
    return _is_a_task


def hadoop_setting_of_task(name: str) -> str | None:
    """Spark gives every task of a query the ``spark.*`` settings. So no key need be in a query, or on the client."""
    from pyspark import TaskContext

    task = TaskContext.get()
    return None if task is None else task.getLocalProperty(f"spark.hadoop.{name}")
