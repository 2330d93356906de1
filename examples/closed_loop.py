"""A simulated participant whose 10 Hz rhythm grows while it is rewarded, all through LSL.

Start `rtmeg run closed_loop.toml`, then this. It ends with a sudden step in the rhythm, and prints
how long a sample, and that step, took to come back as feedback.
"""

import time

import numpy as np
import pylsl

from hardware_drivers.simulator import Simulation

BLOCK, TRAINED, STEP, END = 10, 11_000, 12_000, 13_000  # in samples at 1 kHz
RHYTHM = {"position": [0.05, 0.02, 0.035], "frequency": 10, "amplitude": 20e-9}


def open_outlet(brain: Simulation) -> pylsl.StreamOutlet:
    array = brain.array
    info = pylsl.StreamInfo("participant", "MEG", len(array), array.sfreq, "double64")
    channels = info.desc().append_child("channels")
    for name, kind, loc in zip(array.names, array.kinds, array.loc, strict=True):
        channel = channels.append_child("channel")
        for key, text in (("label", name), ("type", kind), ("unit", "0")):
            channel.append_child_value(key, text)
        place = channel.append_child("loc")
        for row, vector in zip(("R0", "Ex", "Ey", "Ez"), loc.reshape(4, 3), strict=True):
            for axis, value in zip("xyz", vector - (row == "R0") * brain.origin, strict=True):
                place.append_child_value(row + axis, str(value))
    return pylsl.StreamOutlet(info)


def main() -> dict[str, float]:
    brain = Simulation(dipoles=[RHYTHM], rhythms=0)
    outlet = open_outlet(brain)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "loop-feedback", timeout=120)[0])
    labels = inlet.info().get_channel_labels()
    inlet.open_stream()
    time.sleep(1)  # the other stages start too
    sent, heard, reward, start = {}, [], 0.0, time.monotonic()

    def listen(seconds: float) -> bool:
        if row := inlet.pull_sample(seconds)[0]:
            heard.append(dict(zip(labels, row, strict=True), at=time.monotonic()))
        return bool(row)

    while brain.position < END:
        if brain.position < TRAINED:
            brain.drive *= 1 + 0.002 * reward
        elif brain.position == STEP:
            learnt, brain.drive = brain.drive, 2 * brain.drive
        samples = brain.read(BLOCK)
        due = start + brain.position / 1000
        while (wait := due - time.monotonic()) > 0:
            if listen(wait):
                reward = np.nan_to_num(heard[-1]["reward"])
        sent[brain.position - 1] = time.monotonic()
        outlet.push_chunk(np.ascontiguousarray(samples.T), due)
    while not (heard and heard[-1]["sample"] >= END - BLOCK) and listen(20):
        pass  # a busy machine's last answers are still on their way

    before = np.mean([h["value"] for h in heard if TRAINED + 300 < h["sample"] < STEP])
    halfway = next(h for h in heard if h["sample"] >= STEP and h["value"] > 1.5 * before)
    return {
        "rhythm after training, times its start": learnt,
        "sample to feedback, ms": 1e3 * np.median([h["at"] - sent[h["sample"]] for h in heard]),
        "step to half its feedback, ms": 1e3 * (halfway["at"] - start - STEP / 1000),
    }


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value:.1f}")
