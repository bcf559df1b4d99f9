"""The relay protocols, one file each."""

from marc_jax.model.protocols.af import AmplifyForward
from marc_jax.model.protocols.base import Protocol
from marc_jax.model.protocols.cf import CompressForward
from marc_jax.model.protocols.df import AdaptiveDecodeForward, DecodeForward
from marc_jax.model.protocols.direct import Direct
from marc_jax.model.protocols.mixture import Mixture
from marc_jax.model.protocols.two_slot import TwoSlot
from marc_jax.model.validation import known_name

PROTOCOLS: dict[str, Protocol] = {
    protocol.name: protocol
    for protocol in (
        AmplifyForward(),
        DecodeForward(),
        AdaptiveDecodeForward(),
        CompressForward(),
        Direct(),
        TwoSlot(),
    )
}


def get_protocol(name: str) -> Protocol:
    """One protocol, or for a name such as "adf+cf" their mixture."""
    if isinstance(name, str) and "+" in name:
        argument = f"protocol in the mixture {name!r}:"
        return Mixture(tuple(PROTOCOLS[known_name(argument, part, PROTOCOLS)] for part in name.split("+")))
    return PROTOCOLS[known_name("protocol", name, PROTOCOLS)]
