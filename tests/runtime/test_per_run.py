"""An analysis that takes up a run in mid-stream, with stand-ins for its sockets."""

from unittest.mock import Mock

import numpy as np

from rtmeg import Block, SensorArray
from rtmeg.config.model import Config
from rtmeg.runtime.protocol import Run
from rtmeg.runtime.stages.per_run import PerRun
from rtmeg.runtime.tasks import Task
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import OPERATOR, Event
from rtmeg.transport.payloads import unpack_arrays
from tests.support.phase import SFREQ, build, configure


def take_up(run, name, config, array):
    """Returns the stage's link."""
    link = Mock(**{"next_run.return_value": run, "now.return_value": 0.0})
    link.name = name
    block = Block(run.start, np.ones((len(array), 4)), operator=Operator(), arrived=0.0)
    client = Mock(position=block.stop, ended=False, **{"receive.return_value": [block]})
    first = config.analyses()[name].build(config, array, Operator())
    task = Task(config, array, 1, None, None, preview=True)
    assert PerRun(link, client, task, first, None).begin_next()
    return link


def test_a_stage_that_dies_as_a_run_begins_comes_back_disarmed():
    config, array = configure(armed=True), SensorArray.create(["C3"], SFREQ, "eeg")
    run = Run(1, "run-01", start=100, changes=[Event(100, "disarm", source=OPERATOR)])
    checkpoints = take_up(run, "phase", config, array).tell.call_args_list
    assert checkpoints
    for told in checkpoints:
        phase, task = build(armed=True), Task(config, array, 1, None, None, preview=True)
        restarted = PerRun(Mock(), Mock(position=0), task, phase, None)
        restarted.restore(unpack_arrays(told.kwargs["data"]))
        assert not phase.armed


def test_a_host_that_cannot_see_the_empty_room_says_so(tmp_path, monkeypatch):
    config = Config(dipole={}, day={"room_serves": ["noise_cov"]})
    monkeypatch.setattr(type(config.dipole), "build", lambda *_: build())
    array = SensorArray.create(["C3"], SFREQ, "eeg")
    seen, unseen = (
        take_up(Run(1, "run-01", start=100, room=str(room)), "dipole", config, array).announce
        for room in (tmp_path, tmp_path / "elsewhere")
    )
    seen.assert_not_called()
    sample, kind, message = unseen.call_args.args
    assert (sample, kind) == (100, "warning") and "cannot see" in message
