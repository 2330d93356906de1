"""Which stages a run has, and what each is told to do."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from rtmeg.config.model import Config
from rtmeg.errors import InputError, suggestion
from rtmeg.folder import naming, run_folder
from rtmeg.folder.before import BEFORE
from rtmeg.jobs.job import Job
from rtmeg.jobs.room import with_room
from rtmeg.runtime.day.desk import Desk
from rtmeg.runtime.protocol import ACQUISITION, CLEAN, DISPLAY, RECORDER, RECORDERS
from rtmeg.runtime.stage import Stage
from rtmeg.runtime.tasks import Resume, Source, SourceResume, SourceTask, Task
from rtmeg.sensors.array import SensorArray
from rtmeg.transport.messages import Info, ReplayInfo, Sphere, TopicInfo
from rtmeg.types import Json

_SHORTEST_RECORDING = 60.0


@dataclass
class Plan:
    """One part of a run. It fills in as acquisition, then cleaning, describe their streams."""

    job: Job
    folder: Path | None
    window: bool
    part: int = 1
    desk: Desk | None = None
    config: Config | None = None
    source: Source | None = None
    cleaned: SensorArray | None = None
    room: Path | None = None  # the day's empty room

    @property
    def preview(self) -> bool:
        """Whether runs are recorded on command. There is then no `folder`."""
        return bool(self.desk and self.desk.preview)

    @property
    def array(self) -> SensorArray | None:
        return self.source.array if self.source else None

    @property
    def stimulates(self) -> bool:
        return bool(self.config and self.config.phase and self.config.phase.targets)

    def stage_names(self) -> list[str]:
        """Before a config is chosen, the likely ones, so that they can start loading."""
        config = self.config or self.job.config
        names = [ACQUISITION, CLEAN]
        names += config.analyses() if config else ["dipole", "mvar"]
        if self.folder or self.preview:
            names += RECORDERS if config and config.record.clean else RECORDERS[:1]
        for name in self.job.given.network.remote if self.part == 1 else ():
            if name not in names:
                raise InputError(
                    f'[network] remote: this run has no "{name}". {suggestion(name, names)}'
                )
        return [*names, DISPLAY] if self.window else names

    def resolve(self, source: Source) -> Config:
        """Settle the config, now that acquisition has described its stream."""
        self.config = self.job.resolve(source.chosen or self.job.given, source.array, source.length)
        if self.config.phase:
            phase = self.config.phase.at_start(bool(self.job.recording), self.part)
            self.config = self.config.model_copy(update={"phase": phase})
        self.source = source
        if self.desk:
            self.use_room(naming.todays_room(self.desk.root, source.array))
        return self.config

    def use_room(self, room: Path | None) -> None:
        assert self.config
        self.room, self.config = room, with_room(self.config, room)

    def check_space(self, folder: Path, stages: dict[str, Stage]) -> None:
        assert self.source
        array, length = self.source.array, None if self.job.loop else self.source.length
        duration = None if self.preview else self.job.duration
        seconds = min(filter(None, (duration, length)), default=_SHORTEST_RECORDING)
        files = sum(name in stages and not stages[name].remote for name in RECORDERS)
        run_folder.check_space(folder, 8 * files * len(array) * array.sfreq, seconds)

    def facts(self, stages: dict[str, Stage]) -> Json:
        """What `run.json` says of the stream."""
        info = self.info(stages)
        facts: Json = {"command": "live", "source": info.source, "part": self.part}
        return facts | {"chain": info.chain + info.analyses}

    def open_folder(self, path: Path, stages: dict[str, Stage]) -> run_folder.RunFolder:
        """That of a run which begins with the stream."""
        assert self.array and self.config
        if self.part == 1:
            self.check_space(path, stages)
        facts = self.facts(stages)
        if self.desk:
            home = path if self.part == 1 else path.parent
            facts |= naming.facts(self.desk.form, home.name, path, self.room)
        folder = run_folder.RunFolder(path, self.array, self.config, facts)
        if self.job.before:  # so that this replay's own folder replays alike
            shutil.copytree(self.job.before, path / BEFORE)
        return folder

    def task(self, stage: Stage, stages: dict[str, Stage]) -> SourceTask | Task | None:
        """What the stage needs to set itself up; None until that is known."""
        if stage.name == ACQUISITION:
            return SourceTask(self.job, self.part, self._source_resume(stage, stages), self.preview)
        array = self.cleaned if reads_cleaned(stage.name) else self.array
        if not (array and self.array and self.config):
            return None
        array = replace(array, mne_info=self.array.mne_info if stage.name in RECORDERS else None)
        resume = self._resume(stage, stages) if stage.was_ready else None
        folder, before = (str(path) if path else None for path in (self.folder, self.job.before))
        speed = self.job.speed if self.job.recording else None
        return Task(self.config, array, self.part, folder, resume, speed, self.preview, before)

    def _source_resume(self, stage: Stage, stages: dict[str, Stage]) -> SourceResume | None:
        if not self.source:
            return None
        # The gap starts after the last sample that anyone received; the old ring is gone.
        received = max(stages[name].sample for name in (CLEAN, RECORDER) if name in stages)
        return SourceResume(self.source, received, stage.progress.anchor, stage.progress.replay)

    def _resume(self, stage: Stage, stages: dict[str, Stage]) -> Resume:
        assert self.source
        if stage.name != CLEAN:
            return Resume(stage.sample, stage.emitted, run=stage.progress.run)
        # Its ring went with it, so it refills that for readers that are behind or restart too.
        readers = [s for s in stages.values() if reads_cleaned(s.name) and not s.over]
        needed = min((s.needs_from for s in readers), default=stage.sample)
        earliest = stages[ACQUISITION].sample - self.source.capacity // 2
        return Resume(
            sample=min(stage.sample, max(earliest, needed)),
            emitted=max(s.sample for s in (stage, *readers)),
            bads=self.source.array.bads if stage.progress.bads is None else stage.progress.bads,
            run=stage.progress.run,
        )

    def info(self, stages: dict[str, Stage]) -> Info:
        assert self.source and self.config
        head, length = self.config.head, self.source.length
        analyses = [stage for stage in stages.values() if stage.name != CLEAN]
        return Info(
            replace(
                self.source.array, mne_info=None, projectors=(), compensations=(), annotations=()
            ).to_json(),
            head=Sphere(head.origin, head.radius) if head.origin and head.radius else None,
            config=self.config.model_dump(mode="json"),
            chain=stages[CLEAN].progress.lines or [],
            analyses=[line for stage in analyses for line in stage.progress.lines or ()],
            source=self.job.source_name,
            replay=None if length is None else ReplayInfo(length),
            part=self.part,
            topics=[
                TopicInfo(t.name, stage, t.title, t.columns, list(t.plotted))
                for stage, t in self.config.topics().values()
            ],
        )


def reads_cleaned(name: str) -> bool:
    return name not in (ACQUISITION, CLEAN, RECORDER, DISPLAY)
