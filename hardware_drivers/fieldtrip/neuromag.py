"""MEGIN's header chunks: a raw file's header in three pieces, one little-endian and unclosed.

They are joined into the file that they came from, for MNE to read.
"""

import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import mne

from hardware_drivers.fieldtrip import fif_tree, protocol
from hardware_drivers.fieldtrip.fif_tree import Leaf, Node
from rtmeg.fif import tags as fif_tags
from rtmeg.fif.header import fif_header
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.info import array_from_file

_INFO, _ISOTRAK, _HPI_RESULT, _SHIELDED_RAW = 101, 107, 109, 119  # blocks
_DIG_POINT, _TRANSFORM = 213, 222  # tags
_FLOAT = 4
_DEVICE_TO_HEAD = struct.pack(">ii", 1, 4)


def read_array(
    chunks: dict[int, bytes], sfreq: float, choose: Callable[[list[str]], list[int]]
) -> SensorArray:
    """The channels that `choose` picks from the header's names, with all else that it says."""
    header = fif_tree.parse(chunks[protocol.NEUROMAG_HEADER])
    shielded = bool(header.blocks(_SHIELDED_RAW))
    fit = fif_tree.parse(chunks.get(protocol.HPI_RESULT, b""))
    essentials = _essentials(header, fit, sfreq)
    bare = _read(Node(fif_tags.MEASUREMENT_BLOCK, nodes=[Node(_INFO, essentials)]))
    picks = choose(bare.ch_names)

    def described(info: mne.Info) -> SensorArray:
        info = mne.pick_info(info, picks, verbose="error")
        dated = info["meas_date"] and info["meas_date"].timestamp() > 0
        undated = {} if dated else {"meas_date": None, "meas_id": None}
        return array_from_file(mne.Info({**info, "maxshield": shielded, **undated}))

    try:
        points = fif_tree.parse(chunks.get(protocol.ISOTRAK, b""))
        array = described(_read(_joined(header, points, fit, essentials)))
        fif_header(array)  # what cannot be written must not stop the recorder
    except Exception as error:
        array = described(bare).with_note(
            f"Only the channels and head transform of the MEGIN header are readable ({error}). "
            "Take the digitised points, projectors and head coils from the vendor's own file."
        )
    if len({leaf.content[:56] for tree in (header, fit) for leaf in _poses(tree)[-1:]}) > 1:
        return array.with_note(
            "The header and the HPI result give different head transforms, and the HPI result's "
            "is used. Check that it is not left over from an earlier measurement."
        )
    return array


def _poses(tree: Node) -> list[Leaf]:
    """The transforms from device to head. One outside the HPI fits is the final one, so is last."""
    nodes = sorted(tree.walk(), key=lambda node: node.kind != _HPI_RESULT)
    transforms = (leaf for node in nodes for leaf in node.leaves if leaf.kind == _TRANSFORM)
    return [leaf for leaf in transforms if leaf.content.startswith(_DEVICE_TO_HEAD)]


def _essentials(header: Node, fit: Node, sfreq: float) -> list[Leaf]:
    """The tags without which no field can be modelled."""
    own = [leaf for node in header.blocks(_INFO)[:1] for leaf in node.leaves]
    channels = [leaf for leaf in own if leaf.kind == fif_tags.CHANNEL_INFO]
    channels = channels or header.tags(fif_tags.CHANNEL_INFO)
    return [
        Leaf.integer(fif_tags.N_CHANNELS, len(channels)),
        Leaf(fif_tags.SFREQ, _FLOAT, struct.pack(">f", sfreq)),
        *channels,
        *(_poses(header) + _poses(fit))[-1:],
    ]


def _joined(header: Node, points: Node, fit: Node, essentials: list[Leaf]) -> Node:
    """The measurement block, with the digitisation and the HPI result in place of its own."""
    measurement = (header.blocks(fif_tags.MEASUREMENT_BLOCK) or [header])[0]
    info = (header.blocks(_INFO) or [measurement])[0]
    sent = {_ISOTRAK: points.blocks(_ISOTRAK)[-1:], _HPI_RESULT: fit.blocks(_HPI_RESULT)}
    if not sent[_ISOTRAK] and (loose := points.tags(_DIG_POINT)):
        sent[_ISOTRAK] = [Node(_ISOTRAK, loose)]
    settled = {leaf.kind for leaf in essentials} - {_TRANSFORM}
    leaves = [leaf for leaf in info.leaves if leaf.kind not in settled] + essentials
    nodes = [node for node in info.nodes if not sent.get(node.kind)]
    joined = Node(_INFO, leaves, nodes + sent[_ISOTRAK] + sent[_HPI_RESULT])
    if info is measurement:
        return Node(fif_tags.MEASUREMENT_BLOCK, nodes=[joined])
    others = [node for node in measurement.nodes if not node.blocks(_INFO)]
    return Node(fif_tags.MEASUREMENT_BLOCK, measurement.leaves, [joined, *others])


def _read(measurement: Node) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "header-info.fif"
        path.write_bytes(fif_tree.pack(measurement.flat()))
        return mne.io.read_info(path, verbose="error")


def write_chunks(array: SensorArray) -> dict[int, bytes]:
    """The chunks that `neuromag2ft` would attach for this array."""
    [measurement] = fif_tree.parse(fif_header(array)).blocks(fif_tags.MEASUREMENT_BLOCK)
    [info] = measurement.blocks(_INFO)
    points, fits, pose = info.blocks(_ISOTRAK), info.blocks(_HPI_RESULT), _poses(info)[-1:]
    info.leaves = [leaf for leaf in info.leaves if leaf not in pose]
    info.nodes = [node for node in info.nodes if node.kind not in (_ISOTRAK, _HPI_RESULT)]
    measurement.nodes = [node for node in measurement.nodes if node.kind != fif_tags.RAW_BLOCK]
    chunks = {protocol.NEUROMAG_HEADER: fif_tree.pack(measurement.flat()[:-1], little=True)}
    if points:
        chunks[protocol.ISOTRAK] = fif_tree.pack(points[0].flat())
    if array.dev_head is not None:
        fit = fits[-1] if fits else Node(_HPI_RESULT)
        fit.leaves = [leaf for leaf in fit.leaves if leaf.kind != _TRANSFORM] + pose
        chunks[protocol.HPI_RESULT] = fif_tree.pack(fit.flat())
    return chunks
