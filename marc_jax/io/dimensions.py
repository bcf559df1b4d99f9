"""Arranging a file's arrays by the names of their axes, where it has any."""

import dataclasses
import re
from collections.abc import Hashable, Mapping

from marc_jax.io.axes import (
    Layout,
    broadcasts,
    choose_layout,
    every_layout,
    relay_count,
    request_axes,
    stated_layouts,
)
from marc_jax.io.placement import Placement
from marc_jax.io.variables import Dimension, Variable, shape_text
from marc_jax.model.axis_labels import Labels
from marc_jax.model.axis_roles import ROLE_WORDS, is_relay_name, problem_order, relay_axis, usual_role
from marc_jax.model.named_axes import SPANS, Axes, Named, problem_roles, without_dim

_COMPLEX_PARTS = re.compile(r"(_pfnc_)?complex|ri|re_?im|real_?imag|iq", re.IGNORECASE)


def arrangement(fields: Mapping[str, Variable], axes: str | None) -> tuple[Layout, dict[str, Placement]]:
    """The order of the links' axes, and how each field's array gets `Problem`'s. The links come first."""
    sd, sr, rd = list(fields)[:3]
    relays = relay_count({field: variable.shape for field, variable in fields.items()})
    has_relay_axis = relays is not None or "R" in (axes or "").upper()
    leader = sd if has_relay_axis or any(fields[sd].dimensions) or not any(fields[sr].dimensions) else sr
    named = _named_fields(fields, leader, axes is not None)
    if leader not in named or len(fields[leader].shape) < 2:
        by_shape = {field: x for field, x in fields.items() if field in (sd, sr, rd) or field not in named}
        layout = choose_layout(by_shape, axes)
        if not named:
            return layout, {field: layout.arrange(field, _stand_in(x)) for field, x in fields.items()}
        return layout, _Alignment(fields, named, leader, layout, axes is not None).checked()

    shape, dims = fields[leader].shape, named[leader].dims
    fault = f"{leader} has the axes {dims}, which leave open which count sources and which subcarriers"
    relay = _relay_axis(named, sd, sr, rd) if has_relay_axis else None
    others = (sd if leader == sr else sr, rd)
    layouts = _chosen_layouts(named, leader, others, shape, axes, relays, relay)
    if relays and "R" not in (axes or "").upper() and layouts:
        # R goes where the names have it, or else only where `Problem` has it.
        layouts = [x for x in layouts if (x.is_problem_order if relay is None else x.letters[relay] == "R")]
        fault = f"nothing tells which axis of {sr} ({shape_text(fields[sr].shape)}) counts relays"
    for layout in layouts:
        try:
            return layout, _Alignment(fields, named, leader, layout, axes is not None).checked()
        except ValueError as error:
            fault = str(error).rstrip(".")
    fitting = [
        layout for layout in every_layout(shape, False, relays) if _fits(fields, named, leader, layout)
    ]
    advice = f" If you know the order of {leader}'s axes {dims}, {request_axes(fitting)}" if fitting else ""
    raise ValueError(f"{fault}.{advice}")


def _relay_axis(named: Mapping[str, Named], sd: str, sr: str, rd: str) -> int | None:
    """Where `sr` has its relays, if the names tell."""
    if sr not in named or len(named[sr].dims) != len(named[sd].dims) + 1:
        return None
    return relay_axis(sr, named[sr].dims, named[sd].dims, named[rd].dims if rd in named else ())


def _chosen_layouts(
    named: Mapping[str, Named],
    leader: str,
    others: tuple[str, str],
    shape: tuple[int, ...],
    axes: str | None,
    relays: int | None,
    relay: int | None,
) -> list[Layout]:
    if axes is not None:
        return stated_layouts(axes, leader, shape, False, relays)
    relay_dim = None if relay is None else named[others[0]].dims[relay]
    try:
        twin, onward = (without_dim(named[x].dims, relay_dim) if x in named else () for x in others)
        *_, source, subcarrier = problem_order(leader, named[leader].dims, twin, onward)
    except ValueError:
        return []
    letters = "".join({source: "K", subcarrier: "N"}.get(axis, "B") for axis in range(len(shape)))
    return Layout(letters, shape, False).with_relays(relays)


def _fits(fields: Mapping[str, Variable], named: Mapping[str, Named], leader: str, layout: Layout) -> bool:
    try:
        _Alignment(fields, named, leader, layout, True).checked()
    except ValueError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _Alignment:
    """Places arrays with names by those, and the rest by `layout`, which the user may have `stated`."""

    fields: Mapping[str, Variable]
    named: Mapping[str, Named]
    leader: str
    layout: Layout
    stated: bool

    def checked(self) -> dict[str, Placement]:
        self._check_roles()
        axes, placements = self._axes(), {}
        for field, variable in self.fields.items():
            placements[field] = self._place(axes, field, _stand_in(variable))
            shape = placements[field].shape
            full = tuple(
                size for size, role in zip(axes.shape, axes.roles, strict=True) if role in SPANS[field]
            )
            is_link = field.startswith(("gain", "h_"))
            if shape != full and (is_link or not broadcasts(shape, full)):
                dims = f" along {self.named[field].dims}" if field in self.named else ""
                raise ValueError(
                    f"{field} is {shape_text(variable.shape)}{dims}, which does not fit {self._reading()}"
                )
        return placements

    def _reading(self) -> str:
        return f"{self.leader} {shape_text(self.layout.direct.shape)} read as {self.layout.describe()}"

    def _check_roles(self) -> None:
        dims = self.named[self.leader].dims if self.leader in self.named else ()
        usual = [usual_role(dim) for dim in dims]
        axis = self.layout.direct.letters.index("N")
        if "N" in usual and usual[axis] not in (None, "N"):
            raise ValueError(
                f"the order {self.layout.letters} takes {dims[axis]!r} for {ROLE_WORDS['N']}, "
                f"but {self.leader} has the axis {dims[usual.index('N')]!r}"
            )

    def _axes(self) -> Axes:
        axes, (_, sr, _) = self._direct_axes(), list(self.fields)[:3]
        if "R" not in self.layout.letters:
            return axes
        stored = None if self.stated else self.layout.letters.index("R")
        return axes.with_relays(sr, self.layout.relays, *self._relay_dim(), stored)

    def _relay_dim(self) -> tuple[Hashable, Labels | None]:
        """The relay axis's name and labels. Names that put it elsewhere than the layout does are refused."""
        sd, sr, rd = list(self.fields)[:3]
        letters = self.layout.letters
        if sr not in self.named or len(self.named[sr].dims) != len(letters):
            onward = self.named[rd].dims if rd in self.named and sd in self.named else ()
            return next(
                (dim for dim in onward if is_relay_name(dim) and dim not in self.named[sd].dims), None
            ), None
        _, dims, labels = self.named[sr]
        direct = self.named[sd].dims if sd in self.named else ()
        axis = letters.index("R")
        told = relay_axis(sr, dims, direct, self.named[rd].dims if rd in self.named else ())
        if told not in (None, axis) or usual_role(dims[axis]) or (dims[axis] and dims[axis] in direct):
            raise ValueError(
                f"the order {letters} takes {dims[axis]!r} for relays, but {sr} has the axes {dims}"
            )
        return dims[axis], labels[axis]

    def _direct_axes(self) -> Axes:
        order = self.layout.order("BKN")
        shape, roles = tuple(self.layout.direct.shape[axis] for axis in order), problem_roles(len(order))
        if self.leader not in self.named:
            return Axes(self.leader, shape, roles=roles)
        _, dims, labels = _transposed(self.named[self.leader], order)
        return Axes(self.leader, shape, dims, labels, roles, () if self.stated else order)

    def _place(self, axes: Axes, field: str, array: Placement) -> Placement:
        if field not in self.named or self._is_noise_by_realisation(field, array.shape):
            return self._plain_layout(axes, field, array.shape).arrange(field, array)
        given, order = self.named[field]._replace(array=array), self.layout.order(SPANS[field])
        by_position = self.stated or field == self.leader or self.leader not in self.named
        if array.ndim == len(order) and by_position:
            given = _transposed(given, order)
        elif array.ndim > len(order):
            spare = [n == 1 and dim not in axes.dims for n, dim in zip(array.shape, given.dims, strict=True)]
            given = _without(given, spare)
        return given.array if field == self.leader else axes.place(field, given, SPANS[field])

    def _is_noise_by_realisation(self, field: str, shape: tuple[int, ...]) -> bool:
        """Where the links have no names to match, a vector's length tells what it runs along."""
        if field != "noise_power" or self.leader in self.named or len(shape) != 1:
            return False
        return shape[0] != self.layout.subcarriers and usual_role(self.named[field].dims[0]) in (None, "B")

    def _plain_layout(self, axes: Axes, field: str, shape: tuple[int, ...]) -> Layout:
        """Unless the order is stated, an array without names may follow the leader's or the usual one."""
        layouts = [self.layout]
        order = self.layout.order(SPANS[field])
        if not self.stated and self.leader in self.named and order != sorted(order):
            layouts.append(Layout(axes.roles, axes.shape, False))
        fitting = [layout for layout in layouts if layout.misfit({field: shape}) is None]
        if not fitting:
            raise ValueError(f"{self.layout.misfit({field: shape})}, with {self._reading()}")
        if len(fitting) > 1 and sum(size > 1 for size in shape) > 1:
            raise ValueError(
                f"the axes of {field} have no names, so their order is ambiguous beside {self._reading()}"
            )
        return fitting[0]


def _named_fields(fields: Mapping[str, Variable], leader: str, stated: bool) -> dict[str, Named]:
    """The fields whose axes have names, spelt as the leader spells them, with stand-ins for their arrays."""
    leading = [dimension for dimension in fields[leader].dimensions if dimension]
    scales = {dimension.scale for dimension in leading}
    # Where all share the leader's scales there is nothing to compare, so no label is read.
    foreign = any(d and d.labels and d.scale not in scales for x in fields.values() for d in x.dimensions)
    sd, sr = ([d and d.names[0] for d in fields[link].dimensions] for link in list(fields)[:2])
    transposed = sd != sr and set(sd) == set(sr)
    named = {}
    for field, variable in fields.items():
        matches = [dimension and _match(dimension, leading) for dimension in variable.dimensions]
        dims = [match and match.names[0] for match in matches]
        if transposed:
            # xarray's dim_0, dim_1, ... are ignored as made up, but here they record a transposition.
            dims = [dim and re.sub(r"^dim_(?=\d+$)", "dim ", dim) for dim in dims]
        if any(dim and dims.count(dim) > 1 for dim in dims):
            if not stated:
                raise ValueError(
                    f"{field} has the axes {tuple(dims)}, so their order is ambiguous. Give each a name of "
                    "its own, or state the order with --axes"
                )
            dims = [dim if dims.count(dim) == 1 else None for dim in dims]
        labels = tuple(
            d.labels() if foreign and d and d.labels and (field == leader or d.scale not in scales) else None
            for d in variable.dimensions
        )
        entry = Named(_stand_in(variable), tuple(dims), labels).filled()
        if not entry.is_plain:
            for link in dict.fromkeys([leader, list(fields)[1]]):
                _check_dimensions(field, variable, link, fields[link])
            named[field] = entry
    return named


def _match(dimension: Dimension, leading: list[Dimension]) -> Dimension:
    """The leader's dimension that is the same as this one, or else this one."""
    same = [other for other in leading if other is dimension]
    same += [other for other in leading if dimension.scale and other.scale == dimension.scale]
    same += [other for name in dimension.names for other in leading if name in other.names]
    return same[0] if same else dimension


def _check_dimensions(field: str, variable: Variable, leader: str, leading: Variable) -> None:
    lengths = {d.scale: n for d, n in zip(leading.dimensions, leading.shape, strict=False) if d and d.scale}
    for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
        if dimension is None:
            continue
        name = dimension.names[0]
        if field.startswith("h_") and size == 2 and _COMPLEX_PARTS.fullmatch(name):
            raise ValueError(
                f"{field} has its real and imaginary parts along the axis {name!r}; store complex numbers"
            )
        # Along an unlimited dimension, an array that was written once must not be broadcast.
        if lengths.get(dimension.scale, size) != size:
            raise ValueError(
                f"{field} has {size} entries along {name!r}, but {leader} has {lengths[dimension.scale]}"
            )


def _stand_in(variable: Variable) -> Placement:
    return Placement.as_stored(variable.shape)


def _transposed(given: Named, order: list[int]) -> Named:
    array, dims, labels = given
    return Named(array.transpose(order), tuple(dims[i] for i in order), tuple(labels[i] for i in order))


def _without(given: Named, spare: list[bool]) -> Named:
    array, dims, labels = given
    kept = [axis for axis, is_spare in enumerate(spare) if not is_spare]
    shape = [array.shape[axis] for axis in kept]
    return Named(array.reshape(shape), tuple(dims[i] for i in kept), tuple(labels[i] for i in kept))
