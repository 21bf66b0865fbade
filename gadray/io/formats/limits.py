"""Sizes beyond any real recording. They are checked before memory is allocated."""

from gadray.errors import RecordingError

_MOST_CHANNELS = 4096
MOST_HEADER_BYTES = 64 * 10**6
_RATES_HZ = (1, 200_000)
_MOST_DAYS = 31
_MOST_CLAIMED_BYTES = 500 * 10**9
_MOST_VALUES = 10**9
_MOST_LOADED_BYTES = 8 * 10**9


def check_channel_count(count: int) -> None:
    if not 1 <= count <= _MOST_CHANNELS:
        raise RecordingError(
            f"its header claims {count:,} channels, and the limit is 1 to {_MOST_CHANNELS:,}. Copy or export it again."
        )


def check_rate(rate_hz: float) -> None:
    low, high = _RATES_HZ
    if not low <= rate_hz <= high:
        raise RecordingError(
            f"its sampling rate of {rate_hz:g} Hz is outside the limits of {low} to {high:,} Hz. "
            "Correct the rate, or export it again."
        )


def check_claim(size_bytes: float, seconds: float) -> None:
    """A header that claims this much is damaged, and not merely that of a truncated file."""
    if size_bytes > _MOST_CLAIMED_BYTES or seconds > _MOST_DAYS * 86_400:
        raise RecordingError(
            f"its header claims {size_bytes / 1e9:,.1f} GB and {seconds / 86_400:,.1f} days of signal, over "
            f"the limit of {_MOST_CLAIMED_BYTES / 1e9:.0f} GB or {_MOST_DAYS} days. Copy or export it again."
        )


def check_values(count: int) -> None:
    if count > _MOST_VALUES:
        raise RecordingError(
            f"the chosen channels hold {count:,} samples, over the limit of {_MOST_VALUES:,}. "
            "Use its start with data.max_seconds, or fewer data.channels."
        )


def check_loadable(size_bytes: int) -> None:
    """For formats that cannot be read in part."""
    if size_bytes > _MOST_LOADED_BYTES:
        raise RecordingError(
            f"it holds {size_bytes / 1e9:,.1f} GB, over the limit of {_MOST_LOADED_BYTES / 1e9:.0f} GB for "
            "text and MATLAB files. Save it as EDF, BrainVision or .npy."
        )
