"""From a path to the files that hold its rows: partitions, side files and tables with a log."""
