"""A reader for each format but CSV. Each hands the parsing to Spark, PyArrow or a library."""
