"""Files at any URI that Spark reads. Nothing else touches storage."""
