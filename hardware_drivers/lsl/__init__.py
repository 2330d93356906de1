"""Lab Streaming Layer. See docs/rigs.md."""

from hardware_drivers.lsl.driver import LslDriver

__all__ = ["LslDriver"]
