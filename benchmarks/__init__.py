"""Each figure beside a peer and a floor from the same run: `python -m benchmarks [NAME...]`."""

import os

from rtmeg.threads import ONE_THREAD

os.environ.update(ONE_THREAD)  # for the peers too, and before NumPy loads
