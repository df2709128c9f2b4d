"""What a long call owes its user: a line of progress, and that Ctrl-C stops it."""

import io
import signal
import sys
import threading
from functools import reduce

import drjit as dr
import mitsuba as mi
import pytest
from support import FEW, canyon, relative_error, response

import sionna_rm as rm
from sionna_rm import _progress
from sionna_rm.geometry.triangles import Triangles
from sionna_rm.search import shoot_and_bounce as launch


class Log(io.StringIO):
    """Standard error when it goes to a file."""

    def __init__(self):
        super().__init__()
        self.has_text = threading.Event()

    def write(self, text):
        count = super().write(text)
        if "launching" in text:
            self.has_text.set()
        return count


class Terminal(Log):
    def isatty(self):
        return True


class OutStream(Log):
    """IPython's."""


@pytest.fixture(autouse=True)
def with_the_usual_handler():
    """A shell that runs the tests in the background hands down an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def during_the_launch(monkeypatch, action):
    follow = launch._follow
    monkeypatch.setattr(launch, "_follow", lambda *given: (action(), follow(*given)))


@pytest.mark.parametrize("kind", [Terminal, OutStream])
def test_a_long_call_shows_one_line_and_wipes_it(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    during_the_launch(monkeypatch, stream.has_text.wait)
    rm.NearFieldSolver()(canyon(), **FEW)
    lines = stream.getvalue().split("\r")
    assert any(line.startswith("sionna_rm: ") and "launching rays 1/" in line for line in lines)
    assert reduce(lambda shown, line: line + shown[len(line) :], lines).isspace()
    assert "\n" not in stream.getvalue()


@pytest.mark.parametrize(("kind", "patience"), [(Log, 0), (Terminal, 1e6)])
def test_a_log_file_and_a_short_call_get_nothing(kind, patience, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    monkeypatch.setattr(_progress, "_PATIENCE", patience)
    rm.NearFieldSolver()(canyon(), **FEW)
    assert stream.getvalue() == ""


def test_ctrl_c_within_a_symbolic_loop_is_itself_and_harms_no_later_call(monkeypatch):
    scene = canyon()
    before = response(rm.NearFieldSolver()(scene, **FEW))
    with monkeypatch.context() as patch:
        patch.setattr(Triangles, "intersect", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            rm.NearFieldSolver()(scene, **FEW)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert relative_error(response(rm.NearFieldSolver()(scene, **FEW)), before) < 1e-12


def test_ctrl_c_that_a_library_swallows_still_ends_the_call(monkeypatch):
    def swallow():
        try:
            dr.while_loop(
                (dr.arange(mi.UInt32, 2),),
                lambda k: k < 1,
                lambda _: signal.raise_signal(signal.SIGINT),
                mode="symbolic",
            )
        except RuntimeError:
            swallowed.append(True)

    swallowed = []
    during_the_launch(monkeypatch, swallow)
    with pytest.raises(KeyboardInterrupt):
        rm.NearFieldSolver()(canyon(), **FEW)
    assert swallowed
