"""What `sionna-rm selftest` prints."""

import platform

from ... import scene, studies
from ..jobs import software
from ..shared.output import say


def run_selftest() -> bool:
    """Whether every case is right."""
    say(f"Python {platform.python_version()} on {platform.system()}, {platform.machine()}")
    say(", ".join(f"{name} {version}" for name, version in software().items()))
    # Sionna loads only now, so that the versions are shown even if it cannot.
    say(f"Backend: {scene.describe_backend()}")
    links = studies.known_links
    all_right = True
    for case in links.CASES:
        error = links.measure(case)
        verdict = "ok" if error < case.limit else "WRONG"
        say(f"{case.name}: NMSE {error:.1e}, limit {case.limit:.0e}: {verdict}")
        all_right &= error < case.limit
    say("All is well." if all_right else "Do not trust this installation. Please report this.")
    return all_right
