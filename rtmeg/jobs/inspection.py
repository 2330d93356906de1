"""What `rtmeg inspect` says about a recording or a rig."""

from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext

from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.acquire.triggers import survey
from rtmeg.clean.appraisal import appraise
from rtmeg.clean.filters import Filter
from rtmeg.drivers import Driver
from rtmeg.errors import listing
from rtmeg.jobs.job import Job
from rtmeg.jobs.offline import Pipeline
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.text.decoding import reading


def inspect_job(job: Job) -> Iterator[str]:
    """Lines on what was found, then on what would run. What is wrong is raised in its turn."""
    if not (job.recording or job.given.source):
        yield "The config is valid. It has no [source]; to check it against a recording:"
        yield "  rtmeg inspect RECORDING --config CONFIG"
        return
    driver = job.make_driver()
    try:
        array = apply_sensors(driver.open(), job.given.sensors)
    finally:
        driver.close()
    yield from _found(job, driver, array)
    if person := job.given.head.with_found(array, job.given.sensors.fiducials).person(array):
        yield from person.describe()
        yield from (f"Note: {doubt}" for doubt in person.doubts)
    pipeline = Pipeline.build(job, array, driver)
    head = pipeline.config.head
    if head.origin and head.radius:
        centre = ", ".join(f"{1e3 * x:z.1f}" for x in head.origin)
        yield f"Head: sphere at ({centre}) mm in the {array.frame} frame, radius {1e3 * head.radius:.0f} mm"
    yield "Would run:" if job.config else "With no config, this would run:"
    yield from (
        f"  {line}" for line in pipeline.describe() or ["nothing but recording and display"]
    )
    if pipeline.reasons:
        yield "Why:"
        yield from (f"  {reason}" for reason in pipeline.reasons)
    if head.origin and any(step.fixed for step in pipeline.chain.steps):
        sphere, before = Head.fit(array, head.origin, head.radius), Operator.as_recorded(array)
        gain, loss = appraise(array, sphere, before, pipeline.chain.operator)
        yield f"Fixed spatial steps: noise gain {gain:.2f}, brain-signal loss {loss:.0%} (fits allow for it)"
    yield from _delays(pipeline)


def _delays(pipeline: Pipeline) -> Iterator[str]:
    """How far each analysis lags the field, apart from the device, transport and computing."""
    sfreq, filters = (
        pipeline.array.sfreq,
        [s for s in pipeline.chain.steps if isinstance(s, Filter)],
    )
    timed = {
        n: a
        for n, a in pipeline.analyses.items()
        if isinstance(a, WindowedAnalysis) and a.delay >= 0
    }
    if timed:
        yield "Delay budget (spatial steps add none; add the device's own and the measured latency):"
    for name, analysis in timed.items():
        frequency = analysis.frequency or min(10.0, sfreq / 4)
        parts = {
            f"filters at {frequency:g} Hz": sum(step.delay(frequency) for step in filters),
            "estimator": analysis.delay,
            "mean wait for the next value": (analysis.hop - 1) / 2 / sfreq,
        }
        terms = " + ".join(f"{1e3 * seconds:.0f} ms {what}" for what, seconds in parts.items())
        yield f"  {name}: {1e3 * sum(parts.values()):.0f} ms = {terms}"


def _triggers(job: Job, driver: Driver, array: SensorArray) -> Iterator[str]:
    recording = driver.recording if isinstance(driver, ReplayDriver) else None
    with reading(job.recording, "recording") if job.recording else nullcontext():
        lines = survey.survey_lines(array, job.given.sensors, recording)
    yield f"Triggers: {listing(line.name for line in lines)}"
    for line in lines:
        text = f"  {line.name} is read as {line.reading}"
        if recording:
            counts = listing((f"{value} ({n})" for value, n in line.counts.most_common()), 16)
            partly = f" in the first {survey.SECONDS:g} s" * (recording.duration > survey.SECONDS)
            text += f". Found{partly}: {counts}" + ". Too frequent for stimuli" * line.crowded
        yield text


def _found(job: Job, driver: Driver, array: SensorArray) -> Iterator[str]:
    length = ""
    if isinstance(driver, ReplayDriver):
        length = f", {driver.recording.duration:.2f} s ({driver.recording.n_samples} samples)"
        length += f" with {len(driver.recording.gaps)} gaps" if driver.recording.gaps else ""
    yield f"{job.source_name}: {len(array)} channels at {array.sfreq:g} Hz{length}"
    for (kind, unit), count in Counter(zip(array.kinds, array.units, strict=True)).items():
        yield f"  {count} {kind}" + (f" ({unit})" if unit else "")
    magnetic = array.of_kind(*FIELD_KINDS)
    unplaced = array.named(magnetic[~array.located[magnetic]])
    if unplaced and len(unplaced) == len(magnetic):
        yield "No geometry: only viewing, filters and MVAR are possible. See [sensors] geometry."
    yield f"Bad channels: {listing(array.bads, 32)}"
    yield from _triggers(job, driver, array)
    if isinstance(driver, ReplayDriver):
        markers = Counter(
            event.value for event in driver.recording.events if event.kind == "marker"
        )
        yield f"Markers: {listing((f'{text} ({n})' for text, n in markers.most_common()), 16)}"
    if array.projectors:
        active = sum(projector.active for projector in array.projectors)
        yield f"Projectors: {len(array.projectors)}, of which {active} applied"
    if array.grade:
        yield f"Stored at gradient compensation grade {array.grade}"
    yield from (f"Note: {note}" for note in array.notes)
