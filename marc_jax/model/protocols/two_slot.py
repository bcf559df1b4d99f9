"""Direct transmission in both slots: what the source could do if there were no relay."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.model.protocols.base import Care, Mode, Response
from marc_jax.model.protocols.direct import Direct
from marc_jax.model.protocols.formulas import fill, silent_relay


class TwoSlot(Direct):
    """SNR = (1 + A/2)² - 1. Each slot has half the power, so every priced result is twice `Direct`'s."""

    name = "two-slot"

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        arrays: Any = jnp if isinstance(A, Array) else np
        # It levels off where the square would overflow. The rates that users see come from `nats`.
        A = arrays.minimum(A, float(arrays.finfo(arrays.result_type(A)).max) ** 0.5)
        return A * (1 + A / 4)

    def nats(self, A: Array, B: Array, C: Array) -> Array:
        return 2 * jnp.log1p(A / 2)

    def nats_at(self, a: Array, b: Array, c: Array, p: Array, q: Array) -> Array:
        return self.nats(a * p, b * p, c * q)

    def source_response(self, a: Array, b: Array, C: Array) -> Response:
        return jax.tree.map(lambda part: 2 * part, fill(a))

    def modes(self, a: Array, b: Array, c: Array, care: Care | None = None) -> tuple[Mode, ...]:
        return (jax.tree.map(lambda part: 2 * part, silent_relay(a)),)
