"""Refusing a result that cannot fit, before any work is done on it."""

import psutil

# Dr.Jit indexes with 32 bits, and a complex value is two entries.
_MOST_VALUES = 2**30
# Leaves room for one working copy.
_USABLE_SHARE = 0.5
_ALWAYS_FITS = 2**24


def require_room(what: str, values: int, bytes_each: float, alternative: str) -> None:
    """Raise MemoryError if `values` entries of `bytes_each` would not fit."""
    size = values * bytes_each
    if size < _ALWAYS_FITS:
        return
    room = min(psutil.virtual_memory().available * _USABLE_SHARE, _MOST_VALUES * bytes_each)
    if size > room:
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB ({values:,} values), and there is room for "
            f"{room / 1e9:,.1f} GB. {alternative}"
        )
