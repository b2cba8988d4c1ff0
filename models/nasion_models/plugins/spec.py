"""What a plug-in is told about the network that it is to build. Public, as `nasion.NetworkSpec`."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class NetworkSpec:
    """The argument of a network plug-in. Later versions may add fields.

    The plug-in returns a torch module with `forward(values, present)`. `values` is (windows,
    channels, columns), scaled, and 0 where absent. `present` is (windows, channels), and 1 for
    each channel that the window has. The module returns (windows, any width), to which Nasion adds
    a linear head.
    """

    name: str
    """`network.name` in lower case, with any part after a dot."""
    channels: tuple[str, ...]
    """`signal.channels`. If it is empty, the number of channels differs from call to call."""
    columns: int
    """Features per channel, or samples per window if the study's features are the waveform."""
    rate_hz: int
    width: int
    """`network.width`, for the plug-in to use as it likes."""
    dropout: float
