"""The blockwise stages on Spark: DataFrames in, messages as rows, and DataFrames out."""
