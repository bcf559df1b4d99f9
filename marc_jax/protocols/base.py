"""What a relay protocol provides. Lower-case a, b, c are gains; A = ap, B = bp, C = cq are SNRs."""

import abc
from typing import Any


class Protocol(abc.ABC):
    """One subcarrier's rate under a relaying scheme, and its best powers at given prices."""

    name: str
    has_kink: bool = False
    uses_relay: bool = True

    @abc.abstractmethod
    def snr(self, A: Any, B: Any, C: Any) -> Any:
        """The effective SNR. NumPy arrays give a NumPy array, so that the host methods can share it."""
