"""The relay protocols, one file each."""

from marc_jax.model.protocols.af import AmplifyForward
from marc_jax.model.protocols.base import Protocol
from marc_jax.model.protocols.cf import CompressForward
from marc_jax.model.protocols.df import AdaptiveDecodeForward, DecodeForward
from marc_jax.model.protocols.direct import Direct
from marc_jax.model.validation import known_name

PROTOCOLS: dict[str, Protocol] = {
    protocol.name: protocol
    for protocol in (AmplifyForward(), DecodeForward(), AdaptiveDecodeForward(), CompressForward(), Direct())
}


def get_protocol(name: str) -> Protocol:
    return PROTOCOLS[known_name("protocol", name, PROTOCOLS)]
