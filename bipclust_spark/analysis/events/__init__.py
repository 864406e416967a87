"""From the log of the test to the sums behind `total`, and the checks of its assumption.

A row of that log is a *view*: one meeting of a unit with an item, and what came of it.

    draw          the law of the arms, in the compact form that executors get
    units         what is computed from each unit's totals: weights, covariates, activity
    cells         the kernel: sums over the views of each cluster on each item
    sums          all of these for one experiment, and the path in memory
    spark         the same path on Spark
    reading       from the rows of `--events` to the sums, with what speaks against using them
    equations     the estimating equations of `total`, their solution and its variance
    direct        the sums behind the direct effect, and how far busy units count
    item_classes  how classes of items are weighed, and how far their slopes are pooled
    assumption    the tests that the treatment left the views as they were
    summary       what `analysis.json` says of the events, such as the points of a plot
    planning      the error that `total` would have under a design
"""
