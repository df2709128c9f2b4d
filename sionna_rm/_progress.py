"""What goes to standard error, and what else a long call owes its user: that Ctrl-C stops it."""

import multiprocessing
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from time import monotonic
from types import FrameType
from typing import ParamSpec, TextIO, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")
SignalHandler = Callable[[int, FrameType | None], object]

error_console = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)

# These affect only the display: short calls stay silent, and the line still looks live.
_PATIENCE = 5.0  # s, before a call shows its progress
_REFRESH = 0.25  # s


class _Call:
    """The outermost call into the package on one thread.

    Attributes:
        stages: What each loop that is under way says of itself, the outermost first.
        has_own_bar: Whether `make_progress_bar` has taken over.
        is_interrupted: Whether Ctrl-C has been pressed.
    """

    def __init__(self) -> None:
        self.stages: dict[object, str] = {}
        self.has_own_bar = False
        self.is_interrupted = False
        self.is_over = threading.Event()

    def show(self, stream: TextIO) -> None:
        """Keep one line up to date, and wipe it in the end. Terminals and notebooks both can."""
        started = monotonic()
        width = 0
        pause = _PATIENCE
        while not self.is_over.wait(pause):
            pause = _REFRESH
            if not self.has_own_bar:
                parts = [f"sionna_rm: {monotonic() - started:.0f} s", *self.stages.copy().values()]
                line = ", ".join(parts)[: shutil.get_terminal_size().columns - 1]
                width = max(width, len(line))
                print(f"\r{line:{width}}", end="", file=stream, flush=True)
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)

    def end(self, showing: threading.Thread) -> None:
        self.is_over.set()
        if showing.is_alive():
            showing.join()

    def note_interrupts(self, handler: SignalHandler) -> SignalHandler:
        def handle(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except KeyboardInterrupt:
                self.is_interrupted = True
                raise

        return handle


_current: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def watch_call() -> Iterator[None]:
    """Show the progress of what runs within, if it takes long, and let Ctrl-C out as itself.

    Dr.Jit turns an interrupt into an error of its own if it arrives within one of its callbacks.
    """
    if _current.get():
        yield
        return
    call = _Call()
    try:
        with ExitStack() as stack:
            stack.callback(_current.reset, _current.set(call))
            stack.enter_context(wrap_interrupts(call.note_interrupts))
            if _is_watched():
                thread = threading.Thread(target=call.show, args=[sys.stderr], daemon=True)
                stack.callback(call.end, thread)
                thread.start()
            yield
    except Exception:
        if not call.is_interrupted:
            raise
    if call.is_interrupted:
        raise KeyboardInterrupt


def watched(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """`function`, under `watch_call`."""

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Item:
        with watch_call():
            return function(*arguments, **keywords)

    return call


def track(stage: str, items: Sequence[Item]) -> Iterator[Item]:
    """Go through `items`, and let the call's line of progress say how far."""
    call = _current.get() or _Call()
    key = object()
    try:
        for number, item in enumerate(items, start=1):
            if call.is_interrupted:
                raise KeyboardInterrupt  # Something has swallowed the first.
            call.stages[key] = f"{stage} {number}/{len(items)}"
            yield item
    finally:
        call.stages.pop(key, None)


@contextmanager
def wrap_interrupts(wrap: Callable[[SignalHandler], SignalHandler]) -> Iterator[None]:
    """Handle Ctrl-C by `wrap(the present handler)`. Only the main thread ever gets it."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        signal.signal(signal.SIGINT, wrap(handler))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def make_progress_bar(shown: bool) -> Iterator[Progress]:
    """A bar that counts finished steps, if it is to be `shown`. No other progress is, meanwhile."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with watch_call(), Progress(*columns, console=Console(stderr=True), disable=not shown) as bar:
        call = _current.get()
        assert call is not None
        call.has_own_bar = True
        yield bar


def _is_watched() -> bool:
    """Whether a person reads standard error as it comes, and no other process writes there."""
    is_notebook = type(sys.stderr).__name__ == "OutStream"  # IPython's, also on Colab.
    is_terminal = sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()
    return (is_notebook or is_terminal) and multiprocessing.parent_process() is None
