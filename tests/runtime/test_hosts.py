import os
import signal
import subprocess
from contextlib import suppress
from types import SimpleNamespace

import mne
import pytest
import zmq

import rtmeg
from rtmeg.runtime.link import Link
from rtmeg.transport.keys import create_keys, load_keys
from rtmeg.transport.sockets import Sockets
from rtmeg.transport.wire import encode
from tests.support.running import Live, run, table, wait_until, write

CONFIG = """
[source]
driver = "simulator"
sensors = 4
[mvar]
components = 2
[runtime]
ring = 120
max_lag = 600
[network]
keys = "keys"
clients = ["lab"]
remote = ["clean", "mvar"]
"""


def test_keys_admit_listed_clients_only_and_remote_stages_recover(tmp_path):

    run("keys", tmp_path / "keys", "lab", "stranger")
    lab, stranger = (tmp_path / "keys" / f"{name}.key_secret" for name in ("lab", "stranger"))
    arguments = ("run", write(tmp_path / "c.toml", CONFIG), "--headless", "--out", tmp_path / "out")
    with (
        Live(tmp_path, *arguments, keys=lab) as rig,
        Live(tmp_path, "stage", rig.address, "--keys", lab) as other,
    ):
        port = rig.stream(500)["control_port"]
        for keys in (stranger, None):
            sockets = Sockets(keys and load_keys(keys))
            control = sockets.open(zmq.DEALER)
            sockets.connect(control, "127.0.0.1", port)
            control.send_multipart(encode("command", {"name": "stop"}))
            with rtmeg.subscribe(address=rig.address, keys=keys) as refused:
                assert rig.stream(500)["state"] == "running"
                assert refused.receive(0) is None
            sockets.close()
        for child in other.children():
            os.kill(child.pid, signal.SIGKILL)
        rig.status(lambda s: s["stages"]["mvar"]["restarts"] and s["stages"]["clean"]["restarts"])
        rig.stream(500)
        rig.command("stop")
        rig.finish()
        other.finish()
    total = mne.io.read_raw_fif(tmp_path / "out" / "acquired_raw.fif").n_times
    assert table(tmp_path / "out" / "synchrony.tsv")["sample"].tolist() == list(
        range(999, total, 100)
    )


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by a cable: the prefix that runs a command in each."""
    names = [f"rtmeg-{os.getpid()}-{side}" for side in "ab"]

    def ip(*arguments):
        return subprocess.run(["ip", *arguments], check=True, capture_output=True)

    try:
        for name in names:
            ip("netns", "add", name)
        ip(
            "-n",
            names[0],
            "link",
            "add",
            "cable",
            "type",
            "veth",
            "peer",
            "name",
            "cable",
            "netns",
            names[1],
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("making network namespaces needs Linux, iproute2 and root")
    else:
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"10.77.0.{number}/24", "dev", "cable")
            ip("-n", name, "link", "set", "cable", "up")
            ip("-n", name, "link", "set", "lo", "up")
        yield (
            [("ip", "netns", "exec", name) for name in names],
            lambda state: ip("-n", names[1], "link", "set", "cable", state),
        )
    finally:
        for name in names:
            with suppress(OSError, subprocess.CalledProcessError):
                ip("netns", "delete", name)


def test_a_cut_link_costs_the_recording_nothing_and_the_analysis_resumes(tmp_path, two_hosts):
    (here, there), set_cable = two_hosts
    create_keys(tmp_path / "keys", ["lab"])
    config = write(tmp_path / "c.toml", CONFIG + 'address = "10.77.0.1"\nport = 5555')
    results = tmp_path / "out" / "synchrony.tsv"

    def lines():
        return results.read_text().count("\n") if results.exists() else 0

    with (
        Live(tmp_path, "run", config, "--headless", "--out", tmp_path / "out", prefix=here) as rig,
        Live(
            tmp_path,
            "stage",
            rig.address,
            "--keys",
            tmp_path / "keys" / "lab.key_secret",
            prefix=there,
        ) as other,
    ):
        wait_until(lambda: lines() > 3)
        set_cable("down")
        wait_until(lambda: "does not answer" in rig.output)
        before = lines()
        set_cable("up")
        wait_until(lambda: lines() > before + 60)
        rig.interrupt()
        other.finish()
    raw = mne.io.read_raw_fif(tmp_path / "out" / "acquired_raw.fif")
    assert not len(raw.annotations)
    assert table(results)["sample"][-1] >= raw.n_times - 100


def test_another_address_needs_keys():

    sockets = Sockets()
    with pytest.raises(rtmeg.InputError, match="rtmeg keys"):
        sockets.bind(sockets.open(zmq.PUB), "0.0.0.0")
    sockets.close()


def test_a_remote_stage_takes_the_supervisors_time_from_the_quickest_exchange():
    link = SimpleNamespace(_round_trips=[])
    for sent, there, back in ((10.0, 110.09, 10.1), (11.0, 111.001, 11.002), (12.0, 112.001, 12.3)):
        Link._set_clock(link, sent, there, back)
    assert link._offset == pytest.approx(100)
