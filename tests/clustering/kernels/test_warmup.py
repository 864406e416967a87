import os
import subprocess
import sys

import pytest

FIRST_RUN = """
from bipclust_spark.clustering.kernels.refine.anneal import _anneal
from bipclust_spark.clustering.kernels.warmup import warming_up

with warming_up() as wait:
    wait()
print(len(_anneal.stats.cache_hits), len(_anneal.stats.cache_misses))
"""


@pytest.mark.slow
def test_a_first_run_loads_what_another_process_has_compiled(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIRST_RUN]
    printed = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert printed.stdout.split() == ["1", "0"], printed.stderr
