"""The one error that users are meant to read."""

from bipclust_spark.redaction import redact


class InputError(ValueError):
    """Bad data or settings. The message names the cause and, where there is one, the remedy.

    Examples:
        >>> try:
        ...     bc.design("orders.csv", clusters=6, max_ratio=0.5)
        ... except bc.InputError as error:
        ...     print(error)
        `max_ratio` must be a number of at least 1, not 0.5.
    """

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))
