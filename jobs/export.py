"""`bipclust export` under spark-submit, with the same flags."""

import sys

from bipclust_spark.cli import main

# Databricks takes any exit for a failure, even that with status 0.
if __name__ == "__main__" and (status := main(["export", *sys.argv[1:]])):
    sys.exit(status)
