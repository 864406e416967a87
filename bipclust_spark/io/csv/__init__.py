"""CSV files as DataFrames: on the driver if small, by Spark's parser if clean, else carefully."""
