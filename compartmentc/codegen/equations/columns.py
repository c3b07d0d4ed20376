"""Share a line's width among the columns of a table."""

from collections.abc import Sequence


def column_widths(natural: Sequence[float], least: Sequence[float], room: float) -> list[float]:
    """Narrow columns keep their natural width. The wide ones wrap, but no further than `least`."""
    cap = max(natural)
    while True:
        widths = [max(low, min(high, cap)) for high, low in zip(natural, least, strict=True)]
        if sum(widths) <= room or cap <= 1:
            return widths
        cap = min(cap - 0.5, room)
