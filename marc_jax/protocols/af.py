from typing import Any

from marc_jax.protocols.base import Protocol


class AmplifyForward(Protocol):
    name = "af"

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return A + B * (C / (B + C + 1))
