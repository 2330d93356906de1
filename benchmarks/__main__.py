"""Runs the modules here that have a `run()`. Those marked `LONG` run only by name or with --all."""

import argparse
import os
import platform
import sys
from importlib import import_module
from pathlib import Path

import mne


def main() -> int:
    sources = {
        p.stem: p.read_text(encoding="utf-8")
        for p in sorted(Path(__file__).parent.glob("[a-z]*.py"))
    }
    names = [name for name, text in sources.items() if "\ndef run(" in text]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--all", action="store_true", help="include the long ones")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(names)}")
    mne.set_log_level("error")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = 0
    for name in arguments.names or names:
        module = import_module(f"benchmarks.{name}")
        if arguments.names or arguments.all or not getattr(module, "LONG", False):
            print(f"\n{name}: {module.__doc__.splitlines()[0]}", flush=True)
            for figure in module.run():
                print(f"  {figure}", flush=True)
                missed += not figure.met
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
