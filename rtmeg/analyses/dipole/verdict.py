"""When a dipole is not to be trusted. docs/dipoles.md states the rules."""

from collections.abc import Sequence
from math import dist
from typing import NamedTuple, Self

from rtmeg.stream.block import Flag
from rtmeg.types import Matrix

CHI2_95 = 7.815  # three degrees of freedom
TOLERATED = 0.010  # m
_CLEAR = 100.0  # noise variances that a source must explain
_EXCESS = 2.0  # times the misfit that noise gives
_LOUD = 30.0  # times that misfit: a field is there, though no dipole stands out in it
_EXACT = 0.005  # a share of the field that errors of calibration leave unexplained
_MODELLED = 0.15  # and the share that a real head's shape and a source's extent may leave
_HOPELESS = 0.7  # a misfit; the stronger of two sources leaves less
_FEWEST_FOR_TWO = 20  # dimensions, twice the parameters of a pair
_PAIR_LEAVES = 0.5  # of one dipole's misfit
_COMPARABLE = 0.25  # of the stronger dipole's power

NO_SOURCE, TWO_SOURCES = Flag.NO_SOURCE.value, Flag.TWO_SOURCES.value
MISFIT, UNCERTAIN = Flag.MISFIT.value, Flag.UNCERTAIN.value


class Dipole(NamedTuple):
    """The best dipole for a pattern of unit power. Positions are in the array's frame."""

    position: Sequence[float]
    moment: Sequence[float]
    gof: float
    volume: float
    errors: Sequence[float]  # standard errors: depth, long, trans, then the moment's two
    reach: float  # the distance from the truth that is seldom exceeded
    noise: float  # its variance along a dipole's field
    expected: float  # the misfit that noise alone would leave; NaN if unknown
    outside: bool  # whether the field is better explained from beyond the source sphere
    drawn: float = 0.0  # how far each sample's noise may draw it in depth, always the same way
    moments: int = 2  # how many components were fitted
    coarseness: float = 0.0  # the misfit that the spacing of a source space may cause


class Pair(NamedTuple):
    """The best two dipoles for a pattern of unit power, the stronger first."""

    positions: list[list[float]]
    moments: list[list[float]]
    powers: list[float]
    gof: float

    @classmethod
    def ranked(
        cls, positions: Matrix, moments: Matrix, powers: Sequence[float], gof: float
    ) -> Self:
        order = [0, 1] if powers[0] >= powers[1] else [1, 0]
        return cls(positions[order].tolist(), moments[order].tolist(), sorted(powers)[::-1], gof)


def doubts(dipole: Dipole) -> int:
    """The flags that one dipole earns by itself."""
    misfit = 1 - dipole.gof
    if not dipole.gof > _CLEAR * dipole.noise:
        return MISFIT if misfit > _LOUD * dipole.expected else NO_SOURCE
    unexplained = misfit > _MODELLED and misfit > 2 * _EXCESS * dipole.expected
    flags = MISFIT if unexplained or dipole.outside else 0
    return flags if dipole.reach <= TOLERATED else flags | UNCERTAIN


def asks_for_two(dipole: Dipole, rank: int) -> bool:
    """Whether more is unexplained than noise and calibration account for."""
    misfit, exact = 1 - dipole.gof, max(_EXACT, dipole.coarseness)
    if rank < _FEWEST_FOR_TWO or not max(exact, _EXCESS * dipole.expected) < misfit < _HOPELESS:
        return False
    # The misfit has raised the estimate of the noise, but may be the second source.
    noise = dipole.noise * dipole.expected / misfit
    return not dipole.outside and dipole.gof > _CLEAR * noise


def enough(dipole: Dipole) -> float:
    """The goodness at which little but noise is left."""
    return 1 - 1.3 * dipole.expected


def are_two(dipole: Dipole, pair: Pair) -> bool:
    """Whether the pair fits far better, and tells another story than the one dipole."""
    left = 1 - pair.gof
    return (
        left < _PAIR_LEAVES * (1 - dipole.gof)
        and dist(*pair.positions) > TOLERATED
        and (
            pair.powers[1] > _COMPARABLE * pair.powers[0]
            or dist(pair.positions[0], dipole.position) > TOLERATED / 2
        )
    )
