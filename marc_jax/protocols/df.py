from typing import Any

from marc_jax.protocols.base import Protocol


class DecodeForward(Protocol):
    name = "ndf"
    has_kink = True

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return (A + C).__array_namespace__().minimum(A + C, B)


class AdaptiveDecodeForward(DecodeForward):
    name = "adf"

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return (A + C).__array_namespace__().maximum(super().snr(A, B, C), A)
