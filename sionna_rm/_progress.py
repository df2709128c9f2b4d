"""The progress bar of long work."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


def make_progress_bar(shown: bool) -> Progress:
    """A bar on standard error."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(*columns, console=Console(stderr=True), disable=not shown)
