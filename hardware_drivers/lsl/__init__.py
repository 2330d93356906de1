"""Lab Streaming Layer. See docs/lsl.md."""

from hardware_drivers.lsl.driver import LslDriver

__all__ = ["LslDriver"]
