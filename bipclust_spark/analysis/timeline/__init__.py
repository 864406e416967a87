"""The effect day by day, with intervals that hold for all days together.

schedule   the days of the test, and the rows that belong to them
sums       each day's cluster sums, from one pass on Spark
spending   the level at which each day is tested
looks      the estimates and intervals, and the test for drift

Nothing in a day's row depends on a later row of the data.
"""
