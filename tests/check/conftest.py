import pytest
from typer.testing import CliRunner

from rtmeg.cli import app


@pytest.fixture
def check(tmp_path):
    """Runs the command on a recording, given as a path or as MNE's `Raw`, or on a config."""

    def run(source, *flags, sensors=""):
        if hasattr(source, "save"):
            source.save(tmp_path / "scene_raw.fif", fmt="double", overwrite=True)
            source = tmp_path / "scene_raw.fif"
        if sensors:
            (tmp_path / "sensors.toml").write_text(f"[sensors]\n{sensors}", encoding="utf-8")
            flags = (*flags, "--config", tmp_path / "sensors.toml")
        result = CliRunner().invoke(
            app, ["check", *map(str, (source, *flags))], catch_exceptions=False
        )
        return result.exit_code, result.output

    return run
