"""Work is cut so that dynamic allocation has a reason to add executors."""

import pytest

from sparkmm.engine.on_spark import growth

DYNAMIC = {"spark.dynamicAllocation.enabled": "true", "spark.executor.cores": "2"}


@pytest.mark.parametrize(
    ("settings", "nbytes", "tasks"),
    [
        ({}, 2**33, 2),
        (DYNAMIC, 2**33, 64),
        (DYNAMIC, 2**20, 2),
        (DYNAMIC | {"spark.dynamicAllocation.maxExecutors": "10"}, 2**33, 20),
        (DYNAMIC | {"spark.cores.max": "6"}, 2**33, 6),
        (DYNAMIC | {"spark.default.parallelism": "2"}, 2**33, 2),
    ],
)
def test_the_tasks_of_a_pass_that_starts_on_one_executor(settings, nbytes, tasks):
    assert growth.tasks_for(2, growth.most_cores(settings.get), nbytes, 2**32) == tasks
