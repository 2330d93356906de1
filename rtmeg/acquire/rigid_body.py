"""Adds a rigid body's movement, from an LSL stream, to a device's channels, so it is recorded."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from rtmeg import clock
from rtmeg.drivers import Chunk, Driver
from rtmeg.errors import DeviceError, InputError, listing
from rtmeg.outputs.lsl import load_pylsl
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.geometry import METRES
from rtmeg.sensors.head_coils import BODY_CHANNELS
from rtmeg.stream.block import Event
from rtmeg.tracking import RigidBodySettings
from rtmeg.tracking.rigid import from_quaternion, inverse, quaternion_of
from rtmeg.types import Matrix, Vector

_SEARCH_SECONDS = 10.0
_STALE_SECONDS, _GONE_SECONDS = 0.25, 3.0
_FARTHEST = 0.5  # m from the device's origin
_UNKNOWN = np.zeros(len(BODY_CHANNELS))
_NEW_PART = (
    "The device has changed, and it is not known where the rigid body began, so the head is not "
    "followed. Locate the head and start a new run."
)


class RigidBody:
    """The newest pose in the stream, from the body's frame to the device's. It never waits."""

    def __init__(self, settings: RigidBodySettings) -> None:
        self._settings, self._lsl = settings, load_pylsl()
        self._resolver = self._lsl.ContinuousResolver()
        self._order = [settings.columns.index(k) for k in ("qw", "qx", "qy", "qz", "x", "y", "z")]
        self._inlet: Any = None
        self._pose: Matrix | None = None
        self._heard = 0.0
        self.trouble = ""

    def latest(self) -> Matrix | None:
        now = clock.monotonic()
        if not self._inlet:
            self._connect(now)
            return None
        try:
            while len(rows := self._inlet.pull_chunk(0.0, 256, as_numpy=True)[0]):
                self._pose, self._heard = self._in_device(np.array(rows[-1], dtype=float)), now
        except self._lsl.util.LostError:
            self._heard = -np.inf
        if now - self._heard > _GONE_SECONDS:
            self._inlet = None
        return self._pose if now - self._heard <= _STALE_SECONDS else None

    def _connect(self, now: float) -> None:
        settings, seen = self._settings, self._resolver.results()
        if not (found := [stream for stream in seen if stream.name() == settings.name]):
            self.trouble = f"is not there. Seen: {listing(stream.name() for stream in seen)}"
            return
        stream = max(found, key=lambda stream: stream.created_at())
        if stream.channel_format() == self._lsl.cf_string:
            self.trouble = "holds text, not poses"
        elif (count := stream.channel_count()) != len(settings.columns):
            self.trouble = f"has {count} channels, but columns names {len(settings.columns)}"
        else:
            self._inlet = self._lsl.StreamInlet(stream, 1, recover=False)
            self._pose, self._heard, self.trouble = None, now, "sends nothing"

    def _in_device(self, row: Vector) -> Matrix | None:
        quaternion, shift = row[self._order[:4]], row[self._order[4:]]
        # A tracker that has lost its markers sends NaN or zeros.
        if not (abs(np.linalg.norm(quaternion) - 1) < 0.01 and 0 < np.abs(shift).max() < np.inf):
            self.trouble = "sends no position with a unit quaternion. Check the markers and columns"
            return None
        body = from_quaternion(quaternion, shift * METRES[self._settings.unit])
        pose = np.array(self._settings.to_device) @ body
        if (distance := np.linalg.norm(pose[:3, 3])) > _FARTHEST:
            self.trouble = (
                f"puts the head {distance:.3g} m from the helmet. Check unit and to_device"
            )
            return None
        return pose


class WithRigidBody(Driver):
    """A driver with `BODY_CHANNELS` after its own. Each chunk holds the newest pose throughout.

    The head is taken to be at the array's own pose when the device is first opened.
    """

    def __init__(self, driver: Driver, settings: RigidBodySettings) -> None:
        super().__init__(settings)
        self._driver = driver
        self._body: RigidBody | None = None
        self._start: Matrix | None = None
        self._events: tuple[Event, ...] = ()

    def open(self) -> SensorArray:
        driver = self._driver
        driver.occasion, driver.on_wait = self.occasion, self.on_wait
        driver.trigger_names = self.trigger_names
        if self._body is None:
            self._begin()
        driver.memory = driver.memory or (self.memory or {}).get("device")
        array, count = driver.open(), len(BODY_CHANNELS)
        self.memory = (self.memory or {}) | {"device": driver.memory}
        if BODY_CHANNELS[0] in array.names:
            raise InputError(
                "The source has a rigid body's channels already. Remove [tracking.lsl]."
            )
        return replace(
            array,
            names=array.names + BODY_CHANNELS,
            kinds=array.kinds + ("chpi",) * count,
            units=array.units + ("",) * count,
            coils=array.coils + (0,) * count,
            loc=np.vstack([array.loc, np.full((count, 12), np.nan)]),
        )

    def _begin(self) -> None:
        body = RigidBody(self.settings)
        if self.occasion == "start":
            self.memory = {"start": self._first_pose(body).tolist()}
        if self.memory and "start" in self.memory:
            self._start, self._body = np.array(self.memory["start"]), body
        else:
            self._events = (Event(0, "fault", _NEW_PART, source=self.settings.name),)

    def _first_pose(self, body: RigidBody) -> Matrix:
        name, deadline = self.settings.name, clock.monotonic() + _SEARCH_SECONDS
        while (pose := body.latest()) is None:
            if clock.monotonic() > deadline:
                raise DeviceError(f'[tracking.lsl]: the LSL stream "{name}" {body.trouble}.')
            if clock.monotonic() > deadline - _SEARCH_SECONDS + 2:
                self.report_wait(f'Waiting for a pose from the LSL stream "{name}".')
            time.sleep(0.02)
        return pose

    def read(self, timeout: float) -> Chunk | None:
        chunk, values = self._driver.read(timeout), _UNKNOWN
        if self._body and self._start is not None and (pose := self._body.latest()) is not None:
            back = self._start @ inverse(pose)
            values = np.r_[quaternion_of(back), back[:3, 3]]
        if chunk is None:
            return None
        held = np.repeat(values[:, None], chunk.data.shape[1], axis=1)
        events, self._events = (*self._events, *chunk.events), ()
        return replace(chunk, data=np.vstack([chunk.data, held]), events=events)

    def disconnect(self) -> None:
        self._driver.disconnect()

    def close(self) -> None:
        self._driver.close()
