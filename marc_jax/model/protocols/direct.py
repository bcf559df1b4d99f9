"""Direct transmission: the relay stays silent."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols.base import Care, Mode, Protocol, Response, unlimited_where
from marc_jax.model.protocols.formulas import fill, silent_relay


class Direct(Protocol):
    """SNR = A."""

    name = "direct"
    uses_relay = False
    is_concave = True

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return A

    def source_response(self, a: Array, b: Array, C: Array) -> Response:
        return fill(a)

    def relay_response(self, A: Array, B: Array, c: Array) -> Response:
        return fill(jnp.zeros_like(c))

    def modes(self, a: Array, b: Array, c: Array, care: Care | None = None) -> tuple[Mode, ...]:
        return (silent_relay(a),)

    def source_limit(self, a: Array, b: Array, C: Array) -> Array:
        return unlimited_where(a > 0, a)

    def relay_limit(self, A: Array, B: Array, c: Array) -> Array:
        return jnp.zeros_like(c)
