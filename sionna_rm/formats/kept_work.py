"""Reading what an earlier run has left. A failed read never counts as work not done."""

from pathlib import Path


def read_kept(path: Path) -> bytes | None:
    """Return the file's content, or None if there is no file. Any other failure raises OSError."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise make_read_error(path, error) from error


def make_read_error(path: Path, cause: Exception | str) -> OSError:
    """Return the error that stops a run before it replaces `path`."""
    return OSError(
        f"{path} cannot be read ({cause}). It may hold finished work, so it is left as it is. "
        "Run the command again once it can be read, or delete it to have it computed anew."
    )
