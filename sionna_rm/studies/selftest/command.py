"""What `sionna-rm selftest` prints."""

import platform

from ... import scene, studies
from ..jobs import describe_software
from ..shared.command import say


def run_selftest() -> bool:
    """Print the versions and each known link's error, and return whether all are small enough."""
    say(f"Python {platform.python_version()} on {platform.system()}, {platform.machine()}")
    say(", ".join(f"{name} {version}" for name, version in describe_software().items()))
    # Sionna loads only now, so that the versions are shown even if it cannot.
    say(f"Backend: {scene.describe_backend()}")
    all_right = True
    for case in studies.known_links.CASES:
        error = case.measure_error()
        verdict = "ok" if error < case.limit else "WRONG"
        say(f"{case.name}: NMSE {error:.1e}, limit {case.limit:.0e}: {verdict}")
        all_right &= error < case.limit
    say("All is well." if all_right else "Do not trust this installation. Please report this.")
    return all_right
