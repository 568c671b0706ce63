"""A stretch of a video's time, and getting there without decoding what lies before it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from torchdeblock.io.video.pyav import fraction, shift_packet

# In seconds: how far the other streams may run ahead of the pictures, or behind them, in a file.
_SKEW = 2


@dataclass(frozen=True)
class Piece:
    """In seconds from the start of the video. Without a duration it runs to the end."""

    start: Fraction = Fraction(0)
    duration: Fraction | None = None

    @staticmethod
    def of(start: float | None, duration: float | None) -> "Piece":
        # By way of text, so that 0.2 is exactly the time of a frame.
        return Piece(Fraction(str(start or 0)), Fraction(str(duration)) if duration else None)

    def holds(self, time: Fraction) -> bool:
        return self.start <= time and not self.is_over(time)

    def is_over(self, time: Fraction) -> bool:
        return self.duration is not None and time >= self.start + self.duration

    def packets(
        self, packets: Iterator[Any], video: Any, rate: Fraction, passed: Callable[[int], None]
    ) -> Iterator[Any]:
        """The video's packets that its frames need, and the others', moved to its start.

        ``passed`` is told how many of the video's are left out before the first.
        """
        # The first frames after a key frame may refer to the group before it.
        groups: list[list[Any]] = [[], []]
        others, count, begun = [], 0, False
        for packet in packets:
            stamp = packet.pts if packet.dts is None else packet.dts
            time = count / rate if stamp is None else stamp * fraction(packet.time_base)
            if packet.stream is not video:
                shift_packet(packet, -self.start)
                others += [packet] if self.holds(time) else []
            elif self.is_over(time - _SKEW):
                break
            else:
                count += 1
                if packet.is_keyframe and not begun:
                    groups = [groups[1], []]
                groups[1].append(packet)
                if not begun and time >= self.start - _SKEW:
                    begun = True
                    passed(count - sum(map(len, groups)))
            if begun:
                yield from (*groups[0], *groups[1], *others)
                groups, others = [[], []], []


WHOLE = Piece()
