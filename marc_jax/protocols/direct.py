from typing import Any

from marc_jax.protocols.base import Protocol


class Direct(Protocol):
    name = "direct"
    uses_relay = False

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return A
