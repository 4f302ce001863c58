"""The errors a user can mend. Each message names the cause, the place and the remedy."""

from sparkmm import redaction


class SparkMMError(Exception):
    """Base class of every error that sparkmm raises on purpose."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(redaction.without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class UsageError(SparkMMError, ValueError):
    """An option makes no sense, alone or beside another."""


class DataError(SparkMMError, ValueError):
    """A matrix, file or store cannot be used as it is."""


class ProductOverflowError(DataError):
    """Not public: it lets a caller that can scale the operands try again."""


class TooLargeError(SparkMMError, MemoryError):
    """The request would pass a stated limit. Raised before anything is allocated."""


class SparkError(SparkMMError, RuntimeError):
    """Spark could not start, or a job failed for a reason outside the data."""
