"""Triggers on a line that carries whole numbers."""

from math import inf

WHOLE = 1e-3  # how far from a whole number single precision and calibration may leave a code
DOUBT_SECONDS = 1.0  # the longest wait to learn at which level a line rests
_SETTLING_SECONDS = 0.001

Onsets = list[tuple[int, int]]  # samples and values


class Changes:
    """Each change to a whole number other than zero.

    Like every reader of a line, it need not see samples within `band` that come before `due`.
    """

    def __init__(self) -> None:
        self.band, self.due, self._level = (-0.49, 0.49), inf, 0

    def see(self, sample: int, value: float) -> Onsets:
        earlier, self._level = self._level, round(value)
        self.band = self._level - 0.49, self._level + 0.49
        return [(sample, self._level)] if self._level not in (0, earlier) else []

    def describe(self) -> str:
        return "every change to a whole number other than zero"


class Codes:
    """A trigger is a settled code in which a bit has come on, placed where the first one did.

    `high` says that the line rests at its first code and signals by clearing bits; None leaves
    that to the first change. With `rises`, a trigger's value is only the bits that came on.
    A negative code has its top bit set, unless it is small and the line is `signed`.
    """

    def __init__(
        self, sfreq: float, mask: int, signed: bool, high: bool | None, rises: bool = False
    ) -> None:
        self.band, self.due = (inf, -inf), inf
        self.mask, self.high, self._signed, self._rises = mask, high, signed, rises
        self._settling = max(1, round(_SETTLING_SECONDS * sfreq))
        self._patience = round(DOUBT_SECONDS * sfreq)
        self.began: int | None = None
        self.level = 0  # as on the line
        self.rest = self.settled = self._code = 0
        self.moving: int | None = None  # when the line left the settled code
        self._doubt: tuple[int, int] | None = None  # a first fall, which may be a trigger

    def see(self, sample: int, value: float) -> Onsets:
        self.level = round(value)
        self.band = self.level - WHOLE, self.level + WHOLE
        code = self._unsigned(self.level) & ~self.mask
        if self.began is None:  # a code that is already on has no known onset
            self.began, self.settled, self._code = sample, code, code
            self.rest = 0 if self.high is False else code
            if self.high is None and not code:
                self.high = False
        steady = code == self._code or self.moving is None
        found = self._wake(sample) if sample >= self.due and steady else []
        if code != self._code:
            # On the way from one code to another, only the bits in which they differ can change.
            stray = (self._code ^ self.settled) & ~(code ^ self.settled)
            meant = self.moving is not None and (stray or self._code == self._idle)
            if sample > self.due or meant:
                found = self._wake(sample)
            self.moving = sample if self.moving is None else self.moving
            self._code, self.due = code, sample + self._settling
        return found

    @property
    def _idle(self) -> int:
        return self.rest if self.high else 0

    def _unsigned(self, level: int) -> int:
        if level >= 0 or (self._signed and level > -256):
            return level
        return level % (1 << (16 if level >= -(1 << 15) else 32))

    def _wake(self, sample: int) -> Onsets:
        """Take the present code as settled."""
        onset, earlier, code = self.moving, self.settled, self._code
        self.moving, self.settled, self.due = None, code, inf
        if self.high is None and (onset is not None or self._doubt):
            if self._doubt:
                doubt, self._doubt, self.high = self._doubt, None, code == self.rest
                if self.high:
                    return [doubt]
            elif onset is not None and not code & ~self.rest:
                self._doubt = onset, code ^ self.rest
                self.due = max(sample, onset + min(onset - (self.began or 0), self._patience))
                return []
            else:
                self.high = False
        risen = (code ^ self._idle) & ~(earlier ^ self._idle)
        if onset is None or not (risen or earlier < 0 != code):
            return []
        return [(onset, risen if self._rises else code ^ self._idle)]

    def describe(self) -> str:
        text = "the bits that come on" if self._rises else "codes"
        text += f", without the bits of {self.mask}" if self.mask else ""
        return text + (f", resting at {self.rest}" if self.rest and self.high is not False else "")
