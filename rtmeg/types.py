"""Names for arrays in signatures. Samples are float64 in SI units, shaped (channels, samples)."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Json: TypeAlias = dict[str, Any]
