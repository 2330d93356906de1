"""`[source]`, `[outputs]`, `[record]`, `[runtime]` and `[network]`."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from rtmeg.settings import ConfigPath, Name, PositiveSeconds, Section


class SourceSettings(Section):
    """Keys other than `driver` are checked by the driver."""

    model_config = ConfigDict(extra="allow")

    driver: str


class RecordSettings(Section):
    clean: bool = False
    split_mb: float = Field(default=2000.0, ge=1, le=2000)


class RuntimeSettings(Section):
    ring: float = Field(default=30.0, ge=2, le=600)
    stall: PositiveSeconds = 2.0
    max_lag: PositiveSeconds = 1.0


class NetworkSettings(Section):
    address: str = "127.0.0.1"
    port: int = Field(default=0, ge=0, le=65535)
    keys: ConfigPath | None = None
    clients: list[str] = []
    remote: list[str] = []

    @model_validator(mode="after")
    def _clients_have_keys(self) -> Self:
        if self.clients and not self.keys:
            raise ValueError("clients are told apart by their keys, so set keys too")
        return self


class OutputSettings(Section):
    lsl: list[Literal["feedback", "dipole", "markers", "clean"]] = []
    name: Name = "rtmeg"
    osc: Annotated[str, Field(pattern=r"^[\w.-]+:\d{1,5}$")] | None = None
