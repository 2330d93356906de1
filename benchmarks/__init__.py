"""Each figure beside a peer and a floor from the same run: `python -m benchmarks [NAME...]`."""

import os
from pathlib import Path

from rtmeg.threads import ONE_THREAD

os.environ.update(ONE_THREAD)  # for the peers too, and before NumPy loads
os.environ["LSLAPICFG"] = str(Path(__file__).resolve().parents[1] / "tests" / "lsl_loopback.cfg")
assert Path(os.environ["LSLAPICFG"]).is_file()  # else liblsl would multicast
