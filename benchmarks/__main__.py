"""Run the benchmarks, each in a new process with an empty kernel cache, and print Markdown."""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

BENCHMARKS = {
    **dict.fromkeys(["accuracy", "tolerance", "weak_links", "self_check"], "accuracy"),
    "full": "diffraction",
    **dict.fromkeys(["band", "omissions"], "bands"),
    **dict.fromkeys(["defects", "hills", "first_call"], "meshes"),
    "person": "bodies",
    "tradeoff": "tradeoff",
    **dict.fromkeys(["job", "orientation", "large"], "one_link"),
    **dict.fromkeys(["survey", "crowd", "completeness", "shoebox"], "users"),
    **dict.fromkeys(["city", "city_launches", "city_tolerance"], "city"),
    **dict.fromkeys(["shadowed_links", "transmitters", "losses"], "city"),
    **dict.fromkeys(["loops", "launches", "growth"], "loops"),
    **dict.fromkeys(["surfaces", "maps"], "surfaces"),
    **dict.fromkeys(["synthesis", "wideband", "wall", "scaling"], "synthesis"),
    **dict.fromkeys(["mixed", "jacobian", "slopes"], "arrays"),
    **dict.fromkeys(["memory", "detailed"], "memory"),
    **dict.fromkeys(["elements", "labels", "radio_maps"], "papers"),
}


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default: all")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {sorted(unknown)}")
    print(f"{hardware()}, Python {platform.python_version()}", flush=True)
    for name in names:
        with tempfile.TemporaryDirectory() as cache:
            code = f"from benchmarks.{BENCHMARKS[name]} import {name}; {name}()"
            environment = os.environ | {"DRJIT_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)


main()
