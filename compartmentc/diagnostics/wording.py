"""Phrases that many messages share."""

import difflib
from collections.abc import Iterable


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Ask "Did you mean ...?" when a known word is close to this one."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return f"Did you mean '{by_folded[close[0]]}'?" if close else otherwise
