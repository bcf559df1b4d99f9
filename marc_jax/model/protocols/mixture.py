"""Several protocols side by side, of which each subcarrier takes one."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.model.protocols.base import Protocol


@dataclasses.dataclass(frozen=True)
class Mixture(Protocol):
    """The best of its `parts` at given powers. Only they have best powers at given prices."""

    parts: tuple[Protocol, ...]

    def __post_init__(self) -> None:
        vars(self).update(
            name="+".join(member.name for member in self.written),
            has_kink=any(member.has_kink for member in self.written),
            uses_relay=any(member.uses_relay for member in self.written),
            is_concave=all(member.is_concave for member in self.written) and len(self.members) == 1,
        )

    @property
    def written(self) -> tuple[Protocol, ...]:
        return self.parts

    @property
    def members(self) -> tuple[Protocol, ...]:
        """Each once, and those that use a relay first."""
        return tuple(sorted(dict.fromkeys(self.written), key=lambda member: not member.uses_relay))

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return self._best(lambda member: member.snr(A, B, C))

    def relay_limit(self, A: Array, B: Array, c: Array) -> Array:
        return self._best(lambda member: member.relay_limit(A, B, c))

    def best_index(self, A: Array, B: Array, C: Array) -> Array:
        """The place in `written` of the first protocol with the highest SNR."""
        index, highest = jnp.zeros(A.shape, jnp.int32), self.written[0].snr(A, B, C)
        for place, member in enumerate(self.written[1:], 1):
            snr = member.snr(A, B, C)
            index, highest = jnp.where(snr > highest, place, index), jnp.maximum(highest, snr)
        return index

    def _best(self, formula: Callable[[Protocol], Any]) -> Any:
        return _largest(map(formula, self.members))

    def _unpriced(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(f"the mixture {self.name!r} has no best response of its own; ask its members")

    source_response = relay_response = modes = _unpriced


@dataclasses.dataclass(frozen=True)
class OpenMixture(Mixture):
    """A mixture in which each of the `members` can be taken only where its entry of `is_open` is true."""

    is_open: tuple[Array, ...]

    def _best(self, formula: Callable[[Protocol], Any]) -> Any:
        pairs = zip(self.members, self.is_open, strict=True)
        return _largest(jnp.where(is_open, formula(member), 0) for member, is_open in pairs)


def under_index(protocol: Protocol, index: Array | None, formula: Callable[[Protocol], Array]) -> Array:
    """`formula` of the protocol that `index` names in each place, or NaN where it names none."""
    first, *others = protocol.written
    if index is None:
        return formula(first)
    value = jnp.where(index == 0, formula(first), jnp.nan)
    for place, member in enumerate(others, 1):
        value = jnp.where(index == place, formula(member), value)
    return value


def _largest(values: Iterable[Any]) -> Any:
    return functools.reduce(lambda x, y: (jnp if isinstance(x + y, Array) else np).maximum(x, y), values)
