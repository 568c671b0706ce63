"""Timestamps that start at zero and run on where a recording was joined."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from torchdeblock.io.video.pyav import av, fraction, shift_packet

# In seconds. A shorter gap is a pause or lost signal, and stays.
_LONGEST_GAP = 10
_LONGEST_STEP_BACK = Fraction(1, 10)
# The streams of one recording start about this close together.
_SKEW = 2


@dataclass
class _Position:
    """How far a stream has come: its part of the file, and the time of its next packet."""

    part: int
    expected: Fraction


class Clock:
    """Shifts every stream's packets alike, so that sound and picture stay together.

    Attributes:
        origin: the time in the file that becomes zero.
    """

    def __init__(self, container: Any) -> None:
        self.origin = max(Fraction(container.start_time or 0, av.time_base), Fraction(0))
        self._may_jump = bool(container.format.flags & av.format.Flags.ts_discont.value)
        self._shifts = [-self.origin]
        self._positions: dict[int, _Position] = {}

    @property
    def jumps(self) -> int:
        return len(self._shifts) - 1

    def shift(self, packet: Any) -> None:
        unit = fraction(packet.time_base)
        stamp = packet.pts if packet.dts is None else packet.dts
        duration = (packet.duration or 0) * unit
        position = self._positions.get(packet.stream.index)
        if stamp is None:
            if position:
                position.expected += duration
            return
        part = self.jumps
        if self._may_jump and packet.stream.type in ("video", "audio"):
            part = self._part(position, stamp * unit) if position else part
            end = stamp * unit + self._shifts[part] + duration
            self._positions[packet.stream.index] = _Position(part, end)
        shift_packet(packet, self._shifts[part])

    def _part(self, position: _Position, time: Fraction) -> int:
        """The stream's own part, or one that another stream has reached, or a new one."""
        gap = time + self._shifts[position.part] - position.expected
        if -_LONGEST_STEP_BACK <= gap <= _LONGEST_GAP:
            return position.part
        latest = max(other.expected for other in self._positions.values())
        if position.part == self.jumps or abs(time + self._shifts[-1] - latest) > _SKEW:
            self._shifts.append(latest - time)
        return self.jumps
