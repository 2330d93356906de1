"""Runs the live processors over a recording, as fast as they go and skipping nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from statistics import median

from rtmeg.acquire.intake import Intake
from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.clean.chain import Chain
from rtmeg.clean.shielding import ShieldingMeter
from rtmeg.config.model import Config
from rtmeg.drivers import Driver
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.folder import run_folder
from rtmeg.folder.before import BEFORE, read_state
from rtmeg.jobs.cleaning import build_chain
from rtmeg.jobs.job import Job
from rtmeg.jobs.lead_in import ContinuedDecoder
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import Block, Result
from rtmeg.types import Json

_BLOCK_VALUES, _BLOCK_SAMPLES = 100_000, 8192
_METER_SECONDS = 2


@dataclass
class Pipeline:
    """Every processor of a job, in one process."""

    job: Job
    config: Config
    array: SensorArray
    chain: Chain
    analyses: dict[str, Analysis]
    reasons: list[str]  # for the steps, if they were chosen and not given

    @classmethod
    def build(cls, job: Job, array: SensorArray, driver: Driver) -> "Pipeline":
        """Build everything for the driver's array, refusing what does not fit."""
        chosen, reasons = job.choose(array, driver)
        length = driver.recording.duration if isinstance(driver, ReplayDriver) else None
        config = job.resolve(chosen, array, length)
        chain = build_chain(config, array, job.before)
        # Spectra and connectivity are only ever published, and here nobody listens.
        mvar = config.mvar and config.mvar.model_copy(update={"spectra_hop": 0.0})
        lean = config.model_copy(update={"mvar": mvar})
        analyses = {
            n: own.build(lean, chain.output, chain.operator) for n, own in lean.analyses().items()
        }
        for name, analysis in analyses.items():
            if job.before and (lasting := read_state(job.before, name)):
                analysis.inherit(lasting)
        return cls(job, config, array, chain, analyses, reasons)

    def describe(self) -> list[str]:
        steps = [step.describe() for step in self.chain.steps]
        return steps + [analysis.describe() for analysis in self.analyses.values()]

    def analyse(self, cleaned: Block) -> list[Result]:
        results = [Result.of_event(event) for event in cleaned.events]
        return results + [
            r for analysis in self.analyses.values() for r in analysis.process(cleaned)
        ]


def process(
    job: Job,
    out: Path,
    on_ready: Callable[[Pipeline], None] | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Json:
    """Process the job's recording into the run folder `out`, and return its `run.json`."""
    run_folder.check_unused(out)
    driver = job.make_driver()
    assert isinstance(driver, ReplayDriver)
    pipeline = Pipeline.build(job, apply_sensors(driver.open(), job.given.sensors), driver)
    array, config, total = pipeline.array, pipeline.config, driver.recording.n_samples
    intake = Intake(array, config.sensors)
    real = total - sum(stop - start for start, stop in driver.recording.gaps)
    run_folder.check_space(out, 8 * len(array) * array.sfreq, real / array.sfreq)
    header = fif_header(pipeline.chain.output)
    if on_ready:
        on_ready(pipeline)
    facts = {"command": "process", "source": job.source_name, "chain": pipeline.describe()}
    facts["recording"] = str(job.recording)
    if job.before:
        facts[BEFORE] = str(job.before)
        intake.decoder = ContinuedDecoder(array, config.sensors, job.before)
    folder = run_folder.RunFolder(out, array, config, facts)
    folder.cleaned = pipeline.chain.output
    writer = FifWriter(out / run_folder.CLEANED, header, round(1e6 * config.record.split_mb))
    state, meter = "interrupted", ShieldingMeter(array)
    levels: list[float] = []
    try:
        while True:
            try:
                block = intake.take(
                    driver.generate(min(_BLOCK_VALUES // len(array), _BLOCK_SAMPLES))
                )
            except EOFError:
                break
            for cleaned in pipeline.chain.process(block):
                writer.append(cleaned.start, cleaned.data)
                writer.mark_bad(cleaned.operator.bads if cleaned.operator else ())
                folder.write(pipeline.analyse(cleaned))
                meter.add(block, cleaned)
            folder.write(pipeline.chain.take_results())
            if intake.position >= (len(levels) + 1) * _METER_SECONDS * array.sfreq:
                levels.append(meter.db())
            folder.flush()
            if on_progress:
                on_progress(intake.position, total)
        folder.write(
            result for analysis in pipeline.analyses.values() for result in analysis.finish()
        )
        state = "complete"
    finally:
        writer.close()
        levels = [level for level in (*levels, meter.db()) if isfinite(level)]
        totals = {"samples": intake.position, "gaps": intake.gaps, "lost": intake.lost}
        folder.close(state, totals | {"shielding": median(levels) if levels else None})
    return run_folder.read_summary(out)
