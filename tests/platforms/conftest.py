"""These tests need the environments and the sample that .ci/platforms makes."""

import os

collect_ignore_glob = [] if "BIPCLUST_SAMPLE" in os.environ else ["test_*.py"]
