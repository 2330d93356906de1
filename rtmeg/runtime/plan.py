"""Which stages a run has, and what each is told to do."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from rtmeg.config.model import Config
from rtmeg.errors import InputError, suggestion
from rtmeg.pipeline.analyses import analysis_names
from rtmeg.pipeline.job import Job
from rtmeg.runtime.stage import Stage
from rtmeg.sensors.array import SensorArray
from rtmeg.types import Json

RECORDERS = ("recorder", "clean_recorder")
SERVERS = {"raw": "acquisition", "clean": "clean"}  # by topic


@dataclass
class Plan:
    """One part of a run. It fills in as acquisition, then cleaning, describe their streams."""

    job: Job
    folder: Path | None
    window: bool
    part: int = 1
    config: Config | None = None
    array: SensorArray | None = None
    source: Json = field(default_factory=dict)
    cleaned: SensorArray | None = None

    def stage_names(self) -> list[str]:
        """Before a config is chosen, the likely ones, so that they can start loading."""
        config = self.config or self.job.config
        names = ["acquisition", "clean"]
        names += analysis_names(config) if config else ["dipole", "mvar"]
        if self.folder:
            names += RECORDERS if config and config.record.clean else RECORDERS[:1]
        for name in self.job.given.network.remote if self.part == 1 else ():
            if name not in names:
                raise InputError(
                    f'[network] remote: this run has no "{name}". {suggestion(name, names)}'
                )
        return [*names, "display"] if self.window else names

    def resolve(self) -> None:
        """Settle the config, now that acquisition has described its `source`."""
        self.array = SensorArray.from_json(self.source["array"])
        chosen = self.job.config or Config.model_validate(self.source["config"])
        self.config = self.job.resolve(chosen, self.array, self.source["length"])

    def describe_cleaned(self, array: Json) -> None:
        self.cleaned = SensorArray.from_json(array)

    def assignment(self, stage: Stage, stages: dict[str, Stage]) -> Json | None:
        """What the stage needs to set itself up; None until that is known."""
        task: Json = {"part": self.part, "folder": self.folder and str(self.folder), "resume": None}
        if stage.name == "acquisition":
            task["job"] = self.job.model_dump(mode="json")
            return task | {"resume": self._source_resume(stage, stages) if self.array else None}
        array = self.array if stage.name in ("clean", "recorder") else self.cleaned
        if not (array and self.array and self.config):
            return None
        if stage.was_ready:
            task["resume"] = self._resume(stage, stages)
        mne_info = self.array.mne_info if stage.name in RECORDERS else None
        task["array"] = replace(array, mne_info=mne_info).to_json()
        return task | {"config": self.config.model_dump(mode="json")}

    def _source_resume(self, stage: Stage, stages: dict[str, Stage]) -> Json:
        # The gap starts after the last sample that anyone received; the old ring is gone.
        received = max(stages[name].sample for name in ("clean", "recorder") if name in stages)
        resume = {key: stage.report.get(key) for key in ("anchor", "replay")}
        return resume | {
            "sample": received,
            "array": self.source["array"],
            "signature": self.source["signature"],
        }

    def _resume(self, stage: Stage, stages: dict[str, Stage]) -> Json:
        assert self.array
        if stage.name != "clean":
            return {"sample": stage.sample, "emitted": stage.emitted}
        # Its ring went with it, so it refills that for readers that are behind or restart too.
        readers = [s for s in stages.values() if reads_cleaned(s.name) and not s.over]
        needed = min((s.needs_from for s in readers), default=stage.sample)
        earliest = stages["acquisition"].sample - self.source["capacity"] // 2
        return {
            "sample": min(stage.sample, max(earliest, needed)),
            "emitted": max(s.sample for s in (stage, *readers)),
            "bads": stage.report.get("bads", self.array.bads),
        }

    def info(self, stages: dict[str, Stage]) -> Json:
        assert self.array and self.config
        head, length = self.config.head, self.source["length"]
        return {
            "array": replace(self.array, mne_info=None, projectors=(), compensations=()).to_json(),
            "head": head.model_dump() if head.origin and head.radius else None,
            "config": self.config.model_dump(mode="json"),
            "chain": stages["clean"].report.get("lines", []),
            "analyses": [
                line
                for s in stages.values()
                if s.name != "clean"
                for line in s.report.get("lines", ())
            ],
            "source": self.job.source_name,
            "replay": None if length is None else {"duration": length},
            "part": self.part,
        }


def reads_cleaned(name: str) -> bool:
    return name not in ("acquisition", "clean", "recorder", "display")
