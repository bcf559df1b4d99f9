"""Which of a link's named axes count realisations (B), relays (R), sources (K) and subcarriers (N)."""

import re
import warnings
from collections.abc import Hashable, Sequence

#: A name for each axis, and None for one that has no name.
Dims = tuple[Hashable, ...]

ROLE_WORDS = {"B": "realisations", "R": "relays", "K": "sources", "N": "subcarriers"}

# No single letters: papers disagree on whether k counts users or subcarriers.
_SURELY_SUBCARRIERS = re.compile("subcarrier|tone")
_USUAL_NAMES = {
    "B": re.compile("batch|draw|reali[sz]ation|trial|snapshot|drop|run|seed|sample|time"),
    "K": re.compile("source|src|user|ue|tx|transmitter"),
    "N": re.compile(
        "subcarrier|tone|carrier|sc|freq|frequency|frequencie|bin|subband|subchannel|p?rb|resourceblock"
    ),
}
# Apart from the others, since an axis of such a name that `gain_sd` has too counts realisations.
_RELAY_NAMES = re.compile("relay|relaynode|relaystation|helper|repeater")
_RENAME = "Name the axes of sources and subcarriers 'source' and 'subcarrier', or pass plain arrays"


def usual_role(dim: Hashable) -> str | None:
    """The letter of what an axis of this name usually counts, if the name tells."""
    return next((role for role, names in _USUAL_NAMES.items() if names.fullmatch(_stem(dim))), None)


def is_relay_name(dim: Hashable) -> bool:
    return _RELAY_NAMES.fullmatch(_stem(dim)) is not None


def relay_axis(name: str, dims: Dims, direct: Dims, other: Dims) -> int | None:
    """Which of the axes of a link with several relays counts them, or None if only its position can tell.

    `direct` names the axes of the direct link, which lacks that one, and `other` those of the relays' other
    link, which has it.
    """
    lacking = [axis for axis, dim in enumerate(dims) if dim is None or dim not in direct]
    called_so = [axis for axis in lacking if is_relay_name(dims[axis])]
    possible = called_so or [axis for axis in lacking if usual_role(dims[axis]) is None]
    if not possible:
        raise ValueError(
            f"{name} has the axes {dims}. One must count relays, since the link from the sources to the "
            "relay has an axis more than the direct link, but none is named so. Call it 'relay', or give "
            "the direct link that axis too"
        )
    if len(possible) > 1:
        possible = [axis for axis in possible if dims[axis] is not None and dims[axis] in other]
    return possible[0] if len(possible) == 1 else None


def problem_order(name: str, dims: Dims, twin: Dims, relay: Dims) -> list[int]:
    """The positions in `dims`, a source's link, of `[..., K, N]`.

    `twin` names the axes of the sources' other link, and `relay` those of the relay's link.
    """
    source = _source_axis(name, dims, relay)
    subcarrier = _subcarrier_axis(name, dims, source, [other[-1] for other in (twin, relay) if other])
    return [*(axis for axis in range(len(dims)) if axis not in (source, subcarrier)), source, subcarrier]


def _source_axis(name: str, dims: Dims, relay: Dims) -> int:
    """The axis that the relay's link lacks."""
    lacking = [axis for axis, dim in enumerate(dims) if dim is None or dim not in relay] or [len(dims) - 2]
    possible = [axis for axis in lacking if usual_role(dims[axis]) in (None, "K")]
    called_so = [axis for axis in possible if usual_role(dims[axis]) == "K"]
    if len(possible) == 1:
        return possible[0]
    if len(dims) - 2 in (called_so or possible):
        return len(dims) - 2
    if len(called_so) == 1 and len(dims) - 2 not in possible:
        return called_so[0]
    beside = f", and the relay's link {relay}" if any(dim is not None for dim in relay) else ""
    raise ValueError(f"{name} has the axes {dims}{beside}, so which counts sources is ambiguous. {_RENAME}")


def _subcarrier_axis(name: str, dims: Dims, source: int, others_last: Sequence[Hashable]) -> int:
    axes = [axis for axis in range(len(dims)) if axis != source]
    sure = [axis for axis in axes if _SURELY_SUBCARRIERS.fullmatch(_stem(dims[axis]))]
    sure = sure or _in_our_notation(name, dims, source)
    possible = sure or [axis for axis in axes if usual_role(dims[axis]) in (None, "N")] or axes
    called_so = sure or [axis for axis in possible if usual_role(dims[axis]) == "N"]
    last = axes[-1]
    if possible == [last] or called_so == [last]:
        return last
    if len(possible) == 1 and called_so:
        return possible[0]
    # The names do not tell, so only the documented order can.
    outvoted = len(others_last) == 2 and others_last[0] == others_last[1] != dims[last]
    outvoted = outvoted and others_last[0] is not None and others_last[0] in dims
    if last in (called_so or possible) and source == len(dims) - 2 and not outvoted:
        return last
    raise ValueError(f"{name} has the axes {dims}, so which counts subcarriers is ambiguous. {_RENAME}")


def _in_our_notation(name: str, dims: Dims, source: int) -> list[int]:
    """The axis `n` beside a source axis `k`. Since `n` may count draws, it cannot overrule `[..., K, N]`."""
    stems = [_stem(dim) for dim in dims]
    if stems[source] != "k" or "n" not in stems:
        return []
    if source != len(dims) - 2 or stems[-1] in ("n", "b") or usual_role(dims[-1]) == "B":
        return [stems.index("n")]
    if usual_role(dims[-1]) != "N":
        warnings.warn(
            f"{name} has the axes {dims}, and the last is taken for subcarriers. {_RENAME}", stacklevel=2
        )
    return []


def _stem(dim: Hashable) -> str:
    """The same for `subcarrier`, `Subcarriers` and `sub_carrier_index`."""
    letters = re.sub("[^a-z]", "", dim.lower()) if isinstance(dim, str) else ""
    return re.sub("(?<=.)(s|index|idx|id|[kmg]?hz)$", "", letters)
