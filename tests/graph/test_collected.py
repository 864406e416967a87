from dataclasses import replace

import numpy as np
import pytest

from bipclust_spark.graph.collected import net_in_memory
from bipclust_spark.graph.edges import net, read_rows


@pytest.mark.parametrize("spread", [1, 30])
def test_a_log_adds_up_to_the_same_bits_in_memory_and_on_spark(spark, scratch, spread):
    random = np.random.default_rng(spread)
    weights = random.lognormal(0, spread, 400) * random.choice([1, 1, -1], 400)
    rows = [(f"ü{n % 23}", f"i{n % 7}", weight) for n, weight in enumerate(weights.tolist())]
    rows += [("returned", "i0", weight) for weight in (0.1, 0.2, -0.3)] + [(None, "i0", 1.0)]
    log = read_rows(spark, spark.createDataFrame(rows, "unit string, item string, weight double"))
    here, there = net_in_memory(log), net(log, scratch)
    expected = vars(replace(there, pairs=here.pairs, id_bytes=here.id_bytes))
    assert vars(here) == expected | {"rows": here.rows}
    row, column, weight, _, units, items = here.rows
    found = zip(units[row], items[column], weight, strict=True)
    assert sorted(found) == sorted(map(tuple, there.pairs.collect()))
