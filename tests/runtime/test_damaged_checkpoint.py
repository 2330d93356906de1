import numpy as np
import pytest

from rtmeg.transport.payloads import pack_arrays, unpack_arrays
from rtmeg.transport.wire import MalformedMessage


@pytest.mark.parametrize("field", [None, 8, 10], ids=["empty", "encrypted", "compressed"])
def test_damaged_arrays_are_a_malformed_message(field):
    packed = bytearray(pack_arrays({"noise": np.eye(2)}) if field else b"")
    if field:
        packed[packed.index(b"PK\1\2") + field] = 1
    with pytest.raises(MalformedMessage):
        unpack_arrays(np.frombuffer(packed, np.uint8))
