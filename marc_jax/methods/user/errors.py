"""Reports an exception in a user's code under the name of their method."""

import contextlib
import traceback
from collections.abc import Callable, Iterator

from marc_jax.methods.user.folders import as_written


class MethodError(RuntimeError):
    """A user's method raised an exception, or its code cannot be had in this process.

    The message names the method, the original exception, and the file and line. `__cause__` is the original.
    """


@contextlib.contextmanager
def reported_as(subject: str, is_users_file: Callable[[str], bool], is_remote: bool) -> Iterator[None]:
    """`is_remote` is for errors that go to another process, which may lack the original's class."""
    try:
        yield
    except (Exception, SystemExit) as error:
        text = error.msg if isinstance(error, SyntaxError) else str(error)
        message = f"{subject} raised {type(error).__name__}{f': {text}' if text else ''}"
        cause = error
        if is_remote and type(error).__module__ != "builtins":
            cause = RuntimeError("".join(traceback.format_exception(error)))
        raise MethodError(as_written(message + _place(error, is_users_file))) from cause


def _place(error: BaseException, is_users_file: Callable[[str], bool]) -> str:
    """The user's own line that is nearest to the error, which may itself lie deep in a library."""
    places: list[tuple[str, int | None]] = [
        (frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
    return next((f" ({file}, line {line})" for file, line in reversed(places) if is_users_file(file)), "")
