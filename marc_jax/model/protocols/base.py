"""What a relay protocol provides.

Lower-case a, b, c are the gains source-destination, source-relay and relay-destination, and A, B, C the SNRs
that they give. The priced problems are stated at unit weight and unit prices,

    maximise ln(1 + SNR(a x, b x, c y)) - x - y  over x, y ≥ 0,

which covers weight w and prices μ, ν: pass a w/μ, b w/μ and c w/ν, and read p = x w/μ and q = y w/ν.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Response(NamedTuple):
    """One node's best power with the other's fixed, and its derivative in the water level 1/price."""

    power: Array
    slope: Array


class Care(NamedTuple):
    """Whether to take more Newton steps towards a peak: in this realisation, and in any that runs with it."""

    here: Array
    anywhere: Array


class Mode(NamedTuple):
    """A local maximum of the priced problem.

    `value` is reached at (x, y), and the exact maximum is at most `value + slack`. `hxx`, `hxy` and `hyy`
    are the value's second derivatives in the two prices.
    """

    value: Array
    slack: Array
    x: Array
    y: Array
    hxx: Array
    hxy: Array
    hyy: Array


class Protocol(abc.ABC):
    """One subcarrier's rate under a relaying scheme, and its best powers at given prices."""

    name: str
    has_kink: bool = False
    uses_relay: bool = True
    #: Whether the rate is jointly concave in both powers. If not, the search also branches on relay power.
    is_concave: bool = False

    @property
    def written(self) -> tuple["Protocol", ...]:
        """The protocols that a `protocol_index` counts."""
        return (self,)

    @property
    def members(self) -> tuple["Protocol", ...]:
        """The protocols that a solver chooses among."""
        return (self,)

    @abc.abstractmethod
    def snr(self, A: Any, B: Any, C: Any) -> Any:
        """The effective SNR. NumPy arrays give a NumPy array, so that the host methods can share it."""

    def snr_at(self, a: Array, b: Array, c: Array, p: Array, q: Array) -> Array:
        """The effective SNR from gains and powers, with the right derivative at zero power."""
        return self.snr(a * p, b * p, c * q)

    def nats(self, A: Array, B: Array, C: Array) -> Array:
        """ln(1 + SNR)."""
        return jnp.log1p(self.snr(A, B, C))

    def nats_at(self, a: Array, b: Array, c: Array, p: Array, q: Array) -> Array:
        """ln(1 + `snr_at`)."""
        return jnp.log1p(self.snr_at(a, b, c, p, q))

    def priced_snr(self, a: Array, b: Array, c: Array, p: Array, q: Array, relay_cost: Array) -> Array:
        """The effective SNR as the Lagrangian sees it, for derivatives at an optimum.

        `relay_cost` is the price of one unit of C, in units of SNR. It settles which side of a kink counts.
        """
        return self.snr_at(a, b, c, p, q)

    @abc.abstractmethod
    def source_response(self, a: Array, b: Array, C: Array) -> Response:
        """The best x at a fixed relay SNR."""

    @abc.abstractmethod
    def relay_response(self, A: Array, B: Array, c: Array) -> Response:
        """The best y at fixed source SNRs."""

    @abc.abstractmethod
    def modes(self, a: Array, b: Array, c: Array, care: Care | None = None) -> tuple[Mode, ...]:
        """Candidates that include the global maximum: the relay silent first, then the relay on.

        Where the relay-on peak does not exist, it repeats the first. Closed forms ignore `care`.
        """

    def source_limit(self, a: Array, b: Array, C: Array) -> Array:
        """The source power beyond which the rate stops rising."""
        return unlimited_where((a > 0) | ((b > 0) & (C > 0)), a)

    def relay_limit(self, A: Array, B: Array, c: Array) -> Array:
        """The relay power beyond which the rate stops rising."""
        return unlimited_where((B > 0) & (c > 0), c)


def unlimited_where(useful: Array, like: Array) -> Array:
    return jnp.where(useful, jnp.inf, jnp.zeros_like(like))
