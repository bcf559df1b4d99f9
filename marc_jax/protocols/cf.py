from typing import Any

from marc_jax.protocols.base import Protocol


class CompressForward(Protocol):
    name = "cf"

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return A + B * (C / (C + 1 + B / (A + 1)))
