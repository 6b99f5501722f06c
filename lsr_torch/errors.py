"""The errors that bad input raises. The command line prints them without a traceback."""

from typing import Self


class LSRError(Exception):
    """The base of every error that the caller can put right. Its message names the cause.

    Its subclasses are in `lsr_torch.errors`:

    - `UsageError`, which is also a `ValueError`, is for an argument, a tensor or a device that cannot be used.
    - `ConfigError`, which is a `UsageError`, is for a config that cannot be read or has a wrong key or value.
    - `MediaError` is for an image, a clip or a folder that cannot be read or written.
    - `ModelFileError` is for a model file that is missing, damaged, too new or another program's.
    - `TrainingError` is for a training run that cannot start or continue.
    - `MissingExtraError`, which is also an `ImportError`, is for an optional dependency that is not installed.
    - `CompilerError` is for a C compiler that an export needs, and that is missing or fails.

    Examples:
        >>> import lsr_torch
        >>> try:
        ...     lsr_torch.load("v1", scale=4)
        ... except lsr_torch.LSRError as error:
        ...     print(error)
        the model v1 comes at scale 2, not 4
    """


class UsageError(LSRError, ValueError):
    """A wrong call: an argument, a tensor or a device that cannot be used."""


class ConfigError(UsageError):
    """A config that cannot be read or holds a wrong key or value."""


class MediaError(LSRError):
    """An image, a clip or a folder of them that cannot be read or written."""


class ModelFileError(LSRError):
    """A model file that is missing, cut, foreign, too new or inconsistent."""


class TrainingError(LSRError):
    """A training run that cannot start or go on."""


class MissingExtraError(LSRError, ImportError):
    """A feature whose optional dependencies are not installed."""

    # `with_fix` sets these to the two parts of the message, which `lsr doctor` prints on separate lines.
    problem = ""
    fix = ""

    @classmethod
    def with_fix(cls, problem: str, fix: str) -> Self:
        """Return an error whose message states the problem and then the fix."""
        error = cls(f"{problem}. Fix: {fix}")
        error.problem, error.fix = problem, fix
        return error


class CompilerError(LSRError):
    """A C compiler that an export needs, and that is missing or fails."""


def require(holds: object, problem: str) -> None:
    """Refuse a size or a value that cannot be used."""
    if not holds:
        raise UsageError(problem)
