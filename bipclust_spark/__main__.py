"""`python -m bipclust_spark` is the `bipclust` command."""

from bipclust_spark.cli import main

raise SystemExit(main())
