"""The paper's clustering as stages on Spark, for a graph that no process may hold."""
