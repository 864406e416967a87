"""The one error that users are meant to read."""

from bipclust_spark.redaction import redact


class InputError(ValueError):
    """Bad data or settings. The message names the cause and, where there is one, the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))
