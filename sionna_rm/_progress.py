"""What goes to standard error: the progress bar of long work, warnings and errors."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

error_console = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)


def make_progress_bar(shown: bool) -> Progress:
    """A bar that counts finished steps, and stays silent unless it is to be `shown`."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(*columns, console=Console(stderr=True), disable=not shown)
