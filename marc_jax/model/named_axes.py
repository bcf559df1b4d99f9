"""Aligning arrays by the names of their axes and the labels along them.

This works on plain arrays with names beside them, so it serves xarray, pandas and files alike.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from marc_jax.model.axis_labels import Labels, labels_text, overlap, positions_of
from marc_jax.model.axis_roles import ROLE_WORDS, Dims, is_relay_name, problem_order, relay_axis, usual_role

#: The axes that each argument may have: realisations (B), relays (R), sources (K) and subcarriers (N).
SPANS = (
    dict.fromkeys(["gain_sd", "h_sd"], "BKN")
    | dict.fromkeys(["gain_sr", "h_sr"], "BRKN")
    | dict.fromkeys(["gain_rd", "h_rd"], "BRN")
    | {"source_budget": "BK", "weights": "BK", "relay_budget": "BR", "noise_power": "BN"}
    | {"min_rate": "BK", "total_budget": "B"}
)

# xarray and netCDF make these up for axes without names, so they say nothing.
_MADE_UP_NAME = re.compile(r"(phony_)?dim_\d+")
# For a relay axis that is known by its neighbours' names, as in a list of DataArrays.
_UNNAMED_RELAYS = "<relays>"


class Named(NamedTuple):
    """An array, with a name or None for each axis, and labels or None. Empty tuples mean None for all."""

    array: Any
    dims: Dims = ()
    labels: tuple[Labels | None, ...] = ()

    def filled(self) -> "Named":
        """With an entry for every axis, and without made-up names."""
        nothing = (None,) * self.array.ndim
        dims = (None if isinstance(dim, str) and _MADE_UP_NAME.fullmatch(dim) else dim for dim in self.dims)
        return Named(self.array, tuple(dims) or nothing, self.labels or nothing)

    @property
    def is_plain(self) -> bool:
        return all(entry is None for entry in (*self.dims, *self.labels))


class Axes:
    """The axes of a leading array, on which others are placed.

    Args:
        leader: that array's name, for errors.
        shape, dims, labels: its axes in the order wanted. Empty tuples mean no names and no labels.
        roles: a letter for each axis. Names are checked against B, R, K and N only.
        stored: for each axis, where it was in the array as given, if that was another order.
        relay_leader: the name of the array that has the axis R in the leader's place.
    """

    def __init__(
        self,
        leader: str,
        shape: tuple[int, ...],
        dims: Dims = (),
        labels: tuple[Labels | None, ...] = (),
        roles: str = "",
        stored: Sequence[float] = (),
        relay_leader: str = "",
    ) -> None:
        nothing = (None,) * len(shape)
        self.leader, self.shape, self.dims, self.labels = leader, shape, dims or nothing, labels or nothing
        self.roles, self.stored = roles or "?" * len(shape), stored or range(len(shape))
        self._leaders = [relay_leader if role == "R" and relay_leader else leader for role in self.roles]
        # What other arrays have said where the leader is silent. They must agree with each other.
        self._other_dims: dict[Hashable, tuple[str, int]] = {}
        self._other_labels: dict[int, tuple[str, Hashable, Labels]] = {}

    def with_relays(
        self, name: str, count: int, dim: Hashable, labels: Labels | None, stored: int | None
    ) -> "Axes":
        """These axes as `[..., R, K, N]`. `stored` is where the array `name` has the new one."""

        def inserted(entries: Sequence[Any], entry: Any) -> tuple[Any, ...]:
            return (*entries[:-2], entry, *entries[-2:])

        position = len(self.shape) - 2 if stored is None else stored
        return Axes(
            self.leader,
            inserted(self.shape, count),
            inserted(self.dims, dim),
            inserted(self.labels, labels),
            "".join(inserted(self.roles, "R")),
            inserted(self.stored, position - 0.5),
            name,
        )

    def place(self, name: str, given: Named, span: str | None = None) -> Any:
        """The array in our order, ready to broadcast over the axes whose roles are in `span`."""
        array, dims, labels = given = given.filled()
        allowed = [slot for slot, role in enumerate(self.roles) if span is None or role in span]
        if given.is_plain and array.ndim > len(allowed):
            return array  # The caller's check of shapes says what is expected.
        slots = self._slots(name, given, allowed)
        for axis, (slot, dim, along) in enumerate(zip(slots, dims, labels, strict=True)):
            if dim is not None and array.shape[axis] not in (1, self.shape[slot]):
                raise ValueError(
                    f"{name} has {array.shape[axis]} entries along {dim!r}, "
                    f"but {self._leaders[slot]} has {self.shape[slot]} along {self._describe(slot)}"
                )
            if along is not None and (order := self._label_order(name, slot, dim, along)) is not None:
                array = array[(slice(None),) * axis + (order,)]
        if slots != sorted(slots):
            array = array.transpose(np.argsort(slots).tolist())
        spanned = [slot for slot in allowed if slots and slot >= min(slots)]
        if len(spanned) > len(slots):
            array = array[tuple(slice(None) if slot in slots else None for slot in spanned)]
        return array

    def _slots(self, name: str, given: Named, allowed: list[int]) -> list[int]:
        """Which of our axes each of the array's is: by name, or else by position, counted from the last."""
        dims, shape = given.dims, given.array.shape
        by_name = [self.dims.index(dim) if dim is not None and dim in self.dims else None for dim in dims]
        for dim, slot in zip(dims, by_name, strict=True):
            if slot is not None and slot not in allowed:
                raise ValueError(f"{name} cannot vary along {dim!r}, {self._describe(slot, by_role=True)}")
        if len(dims) > len(allowed):
            raise ValueError(f"{name} has the axes {dims}; expected at most {len(allowed)}{self._hint(dims)}")
        by_position = allowed[len(allowed) - len(dims) :]
        slots = [place if slot is None else slot for slot, place in zip(by_name, by_position, strict=True)]
        unmatched = [axis for axis, slot in enumerate(by_name) if slot is None]
        if len(dims) > 1 and any(
            any(shape[axis] > 1 and as_stored[axis] != slots[axis] for axis in unmatched)
            and all(shape[axis] in (1, self.shape[as_stored[axis]]) for axis in unmatched)
            for as_stored in (order[-len(dims) :] for order in self._stored_orders(allowed))
        ):
            leaders = " or ".join(dict.fromkeys(sorted(self._leaders)))
            raise ValueError(
                f"the order of {name}'s axes is ambiguous, since {leaders} was transposed by name to "
                f"{self.dims}. Give {name} those names too, or transpose {leaders} first"
            )
        free = [slot for slot in allowed if slot not in by_name]
        if len(set(slots)) < len(slots) or not all(
            self._may_stand_for(dims[axis], shape[axis], slots[axis], free) for axis in unmatched
        ):
            expected = ", ".join(self._describe(slot) for slot in allowed)
            raise ValueError(
                f"{name} has the axes {dims}, which cannot be matched with {self.leader}'s: {expected}. "
                "Give the same axis the same name in every array, or pass plain arrays in that order"
                + self._hint(dims)
            )
        for axis in (axis for axis in unmatched if shape[axis] > 1):
            other, slot = self._other_dims.setdefault(dims[axis], (name, slots[axis]))
            if dims[axis] is not None and slot != slots[axis]:
                raise ValueError(
                    f"{name} and {other} have the axis {dims[axis]!r} in different places, and "
                    f"{self.leader} has none of that name to tell which is right. Name its axes too"
                )
        return slots

    def _stored_orders(self, allowed: list[int]) -> list[list[int]]:
        """The orders that an array may have if it was stored as the leader was."""
        order = sorted(allowed, key=self.stored.__getitem__)
        relay = self.roles.find("R")
        if relay not in allowed or list(self.stored) == sorted(self.stored):
            return [order]
        # The leader lacks the relays' axis, so it says nothing of where that is.
        order.remove(relay)
        return [[*order[:at], relay, *order[at:]] for at in range(len(order) + 1)]

    def _hint(self, dims: Dims) -> str:
        if (
            "R" in self.roles
            or "K" not in self.roles
            or not any(map(is_relay_name, set(dims) - {*self.dims}))
        ):
            return ""
        return ". For several relays, the link from the sources to the relays needs their axis too"

    def _may_stand_for(self, dim: Hashable, size: int, slot: int, free: list[int]) -> bool:
        """Whether an axis whose name we lack can be taken by its position."""
        if dim is None or size == 1:
            return True
        role = usual_role(dim) if self.roles[slot] in ROLE_WORDS else None
        if is_relay_name(dim) and ("R" in self.roles or usual_role(self.dims[slot])):
            role = "R" if self.roles[slot] in ROLE_WORDS else None
        if role not in (None, self.roles[slot]):
            return False
        rivals = [other for other in free if other != slot and self.shape[other] == size]
        return self.dims[slot] is None or all(role not in (None, self.roles[other]) for other in rivals)

    def _label_order(self, name: str, slot: int, dim: Hashable, labels: Labels) -> np.ndarray | None:
        """The indices that put `labels` in our order, or None if there is nothing to move."""
        other, other_dim, wanted = self._leaders[slot], self.dims[slot], self.labels[slot]
        if wanted is None:
            other, other_dim, wanted = self._other_labels.setdefault(slot, (name, dim, labels))
        order = positions_of(wanted, labels)
        if order is not None and (order == np.arange(len(order))).all():
            return None
        if order is not None and other == self._leaders[slot] and not isinstance(labels, range):
            return order
        chosen = not isinstance(labels, range) and not isinstance(wanted, range)
        # Axes without a common name may be labelled apart, as rows 0-1 and 2-3 of one table are. So may
        # the sources' two links, along an axis that counts links.
        counts_links = name in ("gain_sr", "h_sr") and self.roles[slot] == "K" and usual_role(dim) is None
        same_axis = chosen and dim is not None and dim == other_dim and not counts_links
        if order is None and not (same_axis or overlap(wanted, labels)):
            self._check_not_transposed(name, slot, labels)
            return None
        raise ValueError(
            f"{name} has the labels {labels_text(labels)} along {self._describe(slot)}, but {other} has "
            f"{labels_text(wanted)}. Give {self._leaders[slot]} and the others the same labels, each once, "
            "or pass plain arrays to pair them by position"
        )

    def _check_not_transposed(self, name: str, slot: int, labels: Labels) -> None:
        for other, wanted in enumerate(self.labels):
            chosen = isinstance(wanted, np.ndarray) and isinstance(labels, np.ndarray) and len(labels) > 1
            if chosen and wanted is not None and positions_of(wanted, labels) is not None:
                raise ValueError(
                    f"{name} has the labels {labels_text(labels)} along {self._describe(slot)}, but "
                    f"{self._leaders[other]} has them along {self._describe(other)}. "
                    "Is one of them transposed?"
                )

    def _describe(self, slot: int, by_role: bool = False) -> str:
        if self.dims[slot] is not None and not by_role:
            return repr(self.dims[slot])
        words = ROLE_WORDS.get(self.roles[slot])
        return f"the axis of {words}" if words else f"axis {slot}"


def problem_roles(ndim: int, has_relay_axis: bool = False) -> str:
    """The letters of a link with `ndim` axes."""
    return ("RKN" if has_relay_axis else "KN").rjust(ndim, "B")


def align(arrays: Mapping[str, Named | tuple[Any, Dims]]) -> tuple[dict[str, Any], Axes | None]:
    """A problem's arrays with their axes as `Problem` takes them, and those axes if anything was named.

    Args:
        arrays: by argument (the keys of `SPANS`), the three links first. The first link with names
            sets the order of the batch's axes and of the labels. With a relay axis that is always the
            direct link, and the second link sets the order of the relays.

    >>> link, relay = (np.ones((4, 2)), ("f", "u")), (np.ones(4), ("f",))
    >>> align({"gain_sd": link, "gain_sr": link, "gain_rd": relay})[0]["gain_sd"].shape
    (2, 4)
    """
    given = {name: Named(*entry).filled() for name, entry in arrays.items()}
    sd, sr, rd = list(given)[:3]
    has_relay_axis = given[sr].array.ndim == given[sd].array.ndim + 1
    sr_leads = given[sd].is_plain and not given[sr].is_plain and not has_relay_axis
    leader, twin = (sr, sd) if sr_leads else (sd, sr)
    array, dims, labels = given[leader]
    if all(entry.is_plain for entry in given.values()) or array.ndim < 2:
        return {name: entry.array for name, entry in given.items()}, None
    _check_distinct(leader, dims)
    relay_dim, stored = None, None
    if has_relay_axis:
        _check_distinct(sr, given[sr].dims)
        relay_dim, stored = _name_relay_axis(given, dims, sr, rd)
    order = problem_order(leader, dims, *(without_dim(given[link].dims, relay_dim) for link in (twin, rd)))
    array = array.transpose(order) if order != sorted(order) else array
    dims, labels = tuple(dims[axis] for axis in order), tuple(labels[axis] for axis in order)
    axes = Axes(leader, array.shape, dims, labels, problem_roles(array.ndim), order)
    if has_relay_axis:
        axis = -3 if stored is None else stored
        axes = axes.with_relays(sr, given[sr].array.shape[axis], relay_dim, given[sr].labels[axis], stored)
    placed = {
        name: array if name == leader else axes.place(name, entry, SPANS[name])
        for name, entry in given.items()
    }
    return placed, axes


def without_dim(dims: Dims, dim: Hashable) -> Dims:
    return tuple(other for other in dims if other is None or other != dim)


def _check_distinct(name: str, dims: Dims) -> None:
    names = [dim for dim in dims if dim is not None]
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has the axes {dims}; each needs a name of its own")


def _name_relay_axis(given: dict[str, Named], direct: Dims, sr: str, rd: str) -> tuple[Hashable, int | None]:
    """The relay axis's name and its place in `sr`, where names tell. Both links in `given` gain that name."""
    links = [(sr, rd), (rd, sr)] if given[rd].array.ndim == len(direct) else [(sr, rd)]
    found = {link: relay_axis(link, given[link].dims, direct, given[other].dims) for link, other in links}
    known = {link: axis for link, axis in found.items() if axis is not None}
    names = [dim for link, axis in known.items() if (dim := given[link].dims[axis]) is not None]
    names += [
        dim for entry in given.values() for dim in entry.dims if is_relay_name(dim) and dim not in direct
    ]
    name = [*names, _UNNAMED_RELAYS][0] if known else None
    for link, axis in known.items():
        dims = given[link].dims
        if dims[axis] is None:
            given[link] = given[link]._replace(dims=(*dims[:axis], name, *dims[axis + 1 :]))
    return name, found[sr]


def align_elementwise(arrays: Mapping[str, Named]) -> dict[str, Any]:
    """Arrays that broadcast together, in the order of the named one with the most axes."""
    leader = max(arrays, key=lambda name: (not arrays[name].is_plain, arrays[name].array.ndim))
    array, dims, labels = arrays[leader].filled()
    axes = Axes(leader, array.shape, dims, labels)
    return {name: axes.place(name, named) for name, named in arrays.items()}
