"""The relay protocols, one file each."""

from marc_jax.protocols.af import AmplifyForward
from marc_jax.protocols.base import Protocol
from marc_jax.protocols.cf import CompressForward
from marc_jax.protocols.df import AdaptiveDecodeForward, DecodeForward
from marc_jax.protocols.direct import Direct
from marc_jax.validation import known_name

PROTOCOLS: dict[str, Protocol] = {
    protocol.name: protocol
    for protocol in (AmplifyForward(), DecodeForward(), AdaptiveDecodeForward(), CompressForward(), Direct())
}


def get_protocol(name: str) -> Protocol:
    return PROTOCOLS[known_name("protocol", name, PROTOCOLS)]
