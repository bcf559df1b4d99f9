"""What goes into a solver and what comes out."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from marc_jax.model.named_axes import Axes, Named, align, problem_roles
from marc_jax.model.resource_blocks import block_count
from marc_jax.model.validation import (
    broadcast,
    check_count,
    check_no_zero,
    check_non_negative,
    check_size,
    is_traced,
    named_numbers,
    named_reals,
    own_copy,
)

_FIELDS = ("gain_sd", "gain_sr", "gain_rd", "source_budget", "relay_budget", "weights")
#: The fields that are None, and no leaves, unless they are given.
LIMITS = ("min_rate", "total_budget")


class Structure(NamedTuple):
    """What a problem's pytree holds besides its leaves."""

    limits: tuple[str, ...] = ()
    block_size: int = 1


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Problem:
    """A batch of channel realisations with K sources and N subcarriers. A pytree.

    Gains are linear channel-to-noise ratios |H|²/σ², so that gain times power is an SNR. Budgets and
    weights are stored broadcast to the batch, so `jax.vmap` and slicing every leaf both work.

    Arrays on the host are copied, so the caller may refill them. Axes with names, as in xarray and pandas,
    are aligned with those of `gain_sd` by name and by label, and relays with those of `gain_sr`.

    Args:
        gain_sd: source to destination, `[..., K, N]`.
        gain_sr: source to relay, `[..., K, N]`, or `[..., R, K, N]` for R relays, up to 16.
        gain_rd: relay to destination, `[..., N]`, or `[..., R, N]`.
        source_budget: each source's total power, a scalar or `[..., K]`.
        relay_budget: the relay's total power, a scalar or `[...]`; with a relay axis, a scalar or `[..., R]`.
        weights: each source's weight in the objective, a scalar or `[..., K]`. Default 1.
        min_rate: the rate that each source demands, in bit/s/Hz, a scalar or `[..., K]`. Default none.
        total_budget: the power of all nodes together, on top of their own budgets, a scalar or `[...]`.
            Default no limit.
        block_size: how many neighbouring subcarriers have one owner. The last block may be short.
    """

    gain_sd: Float[Array, "*batch K N"]
    gain_sr: Float[Array, "*batch K N"] | Float[Array, "*batch R K N"]
    gain_rd: Float[Array, "*batch N"] | Float[Array, "*batch R N"]
    source_budget: Float[Array, "*batch K"]
    relay_budget: Float[Array, "*batch"] | Float[Array, "*batch R"]
    weights: Float[Array, "*batch K"]
    min_rate: Float[Array, "*batch K"] | None = None
    total_budget: Float[Array, "*batch"] | None = None
    block_size: int = 1

    # The names and labels of `gain_sr`'s axes, for owners and powers given later. Not part of the pytree.
    _axis_names: ClassVar[tuple[Any, Any]] = ((), ())

    def __init__(
        self,
        gain_sd: Any,
        gain_sr: Any,
        gain_rd: Any,
        source_budget: Any,
        relay_budget: Any,
        weights: Any = None,
        *,
        min_rate: Any = None,
        total_budget: Any = None,
        block_size: int = 1,
    ) -> None:
        names = _FIELDS + LIMITS
        given = (gain_sd, gain_sr, gain_rd, source_budget, relay_budget, weights, min_rate, total_budget)
        # Reading a list makes a new array already.
        shared = [
            name for name, value in zip(names, given, strict=True) if not isinstance(value, list | tuple)
        ]
        self._fill(*align(_named_fields(names, given)), shared, block_size)

    def _fill(
        self, arrays: Mapping[str, Any], axes: Axes | None, copied: Collection[str], block_size: Any
    ) -> None:
        object.__setattr__(self, "block_size", checked_block_size(block_size))
        gains = [arrays[name] for name in _FIELDS[:3]]
        _check_gain_shapes(*gains)
        per_source = gains[0].shape[:-1]
        layouts = {
            "source_budget": (per_source, "a scalar or [..., K]"),
            "relay_budget": (
                gains[2].shape[:-1],
                "a scalar or [..., R]" if gains[1].ndim > gains[0].ndim else "a scalar or [...]",
            ),
            "weights": (per_source, "a scalar or [..., K]"),
            "min_rate": (per_source, "a scalar or [..., K]"),
            "total_budget": (per_source[:-1], "a scalar or [...]"),
        }
        dtype = _common_dtype(gains)
        for name in (*_FIELDS, *(name for name in LIMITS if name in arrays)):
            check_non_negative(name, arrays[name])
            array = _cast(name, arrays[name], dtype, copy=name in copied)
            object.__setattr__(
                self, name, broadcast(name, array, *layouts[name]) if name in layouts else array
            )
        if axes is not None:
            object.__setattr__(self, "_axis_names", (axes.dims, axes.labels))

    @classmethod
    def from_coefficients(
        cls,
        h_sd: Any,
        h_sr: Any,
        h_rd: Any,
        noise_power: Any,
        source_budget: Any,
        relay_budget: Any,
        weights: Any = None,
        *,
        min_rate: Any = None,
        total_budget: Any = None,
        block_size: int = 1,
    ) -> "Problem":
        """The problem with gains |h|² / `noise_power`.

        `noise_power` is per subcarrier, in the unit of the budgets: a scalar, or an array that broadcasts
        to `[..., N]` (`[N]` for each subcarrier, `[..., 1]` for each realisation).
        """
        names = ("h_sd", "h_sr", "h_rd")
        links = {name: named_numbers(name, h) for name, h in zip(names, (h_sd, h_sr, h_rd), strict=True)}
        others = _named_fields(
            ("noise_power", *_FIELDS[3:], *LIMITS),
            (noise_power, source_budget, relay_budget, weights, min_rate, total_budget),
        )
        arrays, axes = align(links | others)
        _check_gain_shapes(*(arrays[name] for name in names), names=names)
        dtype = _common_dtype([arrays[name] for name in names])
        *batch, _, subcarriers = arrays["h_sd"].shape
        scale = _noise_amplitude(arrays["noise_power"], dtype)
        scale = broadcast("noise_power", scale, (*batch, subcarriers), "[..., N]")
        for name, field in zip(names, _FIELDS, strict=False):
            links_axes = (1,) * (arrays[name].ndim - scale.ndim)
            arrays[field] = _gain(arrays[name], scale.reshape(*batch, *links_axes, subcarriers), dtype)
            check_non_negative(name, arrays[field])
        problem = object.__new__(cls)
        problem._fill(arrays, axes, _FIELDS[3:] + LIMITS, block_size)
        return problem

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.gain_sd.shape[:-2]

    @property
    def sources(self) -> int:
        return self.gain_sd.shape[-2]

    @property
    def subcarriers(self) -> int:
        return self.gain_sd.shape[-1]

    @property
    def has_relay_axis(self) -> bool:
        return self.gain_sr.ndim > self.gain_sd.ndim

    @property
    def relays(self) -> int:
        return self.gain_sr.shape[-3] if self.has_relay_axis else 1

    @property
    def blocks(self) -> int:
        return block_count(self.subcarriers, self.block_size)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Structure | None]:
        # By presence, not by value: a tree of `in_axes` holds None for a limit that is there.
        limits = tuple(name for name in LIMITS if name in vars(self))
        fields = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS + limits]
        structure = Structure(limits, self.block_size)
        return fields, None if structure == Structure() else structure

    @classmethod
    def tree_unflatten(cls, structure: Structure | None, leaves: Any) -> "Problem":
        # Gradients and JAX's placeholders are not valid problems, so this skips the checks.
        problem, (limits, block_size) = object.__new__(cls), structure or Structure()
        object.__setattr__(problem, "block_size", block_size)
        for name, leaf in zip(_FIELDS + limits, leaves, strict=True):
            object.__setattr__(problem, name, leaf)
        return problem


def checked_problem(problem: object) -> Problem:
    """`problem`, checked again: `jax.tree.map` and writes to its NumPy arrays bypass the constructor."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a marc_jax.Problem, got {type(problem).__name__}")
    fields = (getattr(problem, name) for name in _FIELDS)
    checked = adopted_problem(*fields, **limits_of(problem), block_size=problem.block_size)
    if any(problem._axis_names):
        object.__setattr__(checked, "_axis_names", problem._axis_names)
    return checked


def adopted_problem(
    *fields: Any, min_rate: Any = None, total_budget: Any = None, block_size: Any = 1
) -> Problem:
    """`Problem` of all six fields and any limits without a copy, for arrays that no caller holds."""
    problem = object.__new__(Problem)
    problem._fill(*align(_named_fields(_FIELDS + LIMITS, (*fields, min_rate, total_budget))), (), block_size)
    return problem


def checked_block_size(block_size: Any) -> int:
    if is_traced(block_size):
        raise TypeError("block_size sets the shapes of arrays, so it cannot be traced; make it static")
    if getattr(block_size, "shape", None) == ():
        block_size = block_size.item()
    check_count("block_size", block_size)
    return int(block_size)


def limits_of(problem: Problem) -> dict[str, Any]:
    """Those of `min_rate` and `total_budget` that the problem has."""
    return {name: getattr(problem, name) for name in LIMITS if getattr(problem, name) is not None}


def with_fields(problem: Problem, **changed: Any) -> Problem:
    """A copy with other fields, unchecked. None removes a limit."""
    fields = {name: getattr(problem, name) for name in _FIELDS + LIMITS} | changed
    limits = tuple(name for name in LIMITS if fields[name] is not None)
    structure = Structure(limits, changed.get("block_size", problem.block_size))
    return Problem.tree_unflatten(structure, [fields[name] for name in _FIELDS + limits])


def aligned_with(problem: Problem, given: Mapping[str, Any], spans: Sequence[str]) -> list[Any]:
    """Owners, powers or scores, with any named axes in the problem's order.

    A span is some of the letters "BRKN", such as "BN". R counts only where the problem has a relay axis.
    """
    shape = problem.gain_sr.shape
    axes = Axes("the problem", shape, *problem._axis_names, problem_roles(len(shape), problem.has_relay_axis))
    return [
        # Python's numbers stay weakly typed.
        value if isinstance(value, int | float) else axes.place(name, named_reals(name, value), span)
        for (name, value), span in zip(given.items(), spans, strict=True)
    ]


def _named_fields(names: Sequence[str], values: Sequence[Any]) -> dict[str, Named]:
    return {
        name: named_reals(name, 1.0 if name == "weights" and value is None else value)
        for name, value in zip(names, values, strict=True)
        if value is not None or name not in LIMITS
    }


def _noise_amplitude(noise: Any, dtype: np.dtype) -> Any:
    check_non_negative("noise_power", noise)
    check_no_zero("noise_power", noise)
    # The root may fit the gains' precision where the power does not, and half precision would round it.
    is_wide = not isinstance(noise, jax.Array) or noise.dtype.itemsize > 4
    return _cast("noise_power", _as(noise, np.dtype(np.float64) if is_wide else dtype) ** 0.5, dtype)


def _gain(h: Any, noise_amplitude: Any, dtype: np.dtype) -> Any:
    if isinstance(noise_amplitude, jax.Array) and not isinstance(h, jax.Array):
        h = h.copy()  # JAX may read the caller's buffer after we have returned.
    # Dividing before squaring keeps physical units within float32's range.
    gain = (_as(h.real, dtype) / noise_amplitude) ** 2
    if jnp.issubdtype(h.dtype, jnp.complexfloating):
        gain = gain + (_as(h.imag, dtype) / noise_amplitude) ** 2
    return gain


def _check_gain_shapes(*gains: Any, names: tuple[str, ...] = _FIELDS) -> None:
    sd, sr, rd = (gain.shape for gain in gains)
    if len(sd) < 2 or 0 in sd[-2:]:
        raise ValueError(f"{names[0]} has shape {sd}; expected [..., K, N] with K and N at least 1")
    relays = sr[-3:-2] if len(sr) > len(sd) else ()
    if sr != sd[:-2] + relays + sd[-2:]:
        raise ValueError(
            f"{names[1]} has shape {sr}; expected [..., K, N] like {names[0]}, here {sd}, "
            "or [..., R, K, N] for R relays"
        )
    expected = sd[:-2] + relays + sd[-1:]
    if rd != expected and relays:
        raise ValueError(
            f"{names[2]} has shape {rd}; expected [..., R, N], here {expected}, since {names[1]} has shape "
            f"{sr}: an axis of {relays[0]} relays more than {names[0]}"
        )
    if rd != expected:
        hint = f". For several relays, {names[1]} needs their axis too" if len(rd) == len(sd) else ""
        raise ValueError(
            f"{names[2]} has shape {rd}; expected [..., N], here {expected}, "
            f"since {names[0]} has shape {sd}{hint}"
        )
    check_size(*sd[-2:], *relays)


def _common_dtype(gains: list[Any]) -> np.dtype:
    """The gains set the precision: float32 if every floating one is that narrow, else float64."""
    widths = [_real_bytes(gain.dtype) for gain in gains if jnp.issubdtype(gain.dtype, jnp.inexact)]
    return np.dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def _real_bytes(dtype: np.dtype) -> int:
    return dtype.itemsize // 2 if dtype.kind == "c" else dtype.itemsize


def _as(array: Any, dtype: np.dtype) -> Any:
    if isinstance(array, jax.Array):
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))
    return array.astype(dtype, copy=False)


def _cast(name: str, array: Any, dtype: np.dtype, copy: bool = False) -> Any:
    """JAX's arrays cannot be written to, so they are never copied."""
    if isinstance(array, jax.Array):
        return _as(array, dtype)
    if array.dtype != dtype and array.size and array.max() > np.finfo(dtype).max:
        raise ValueError(f"{name} reaches {array.max():g}, which {dtype} cannot hold")
    if array.dtype != dtype and (vanishing := (array > 0) & (array < np.finfo(dtype).tiny)).any():
        raise ValueError(f"{name} holds {array[vanishing][0]:g}, which is 0 in the gains' {dtype}")
    return own_copy(array, dtype) if copy else _as(array, dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """An allocation for each realisation, and what it achieves. A pytree. Rates are in bit/s/Hz.

    Attributes:
        owner: the source, counted from 0, that has each subcarrier.
        source_power: the owner's power on each subcarrier, in the unit of the budgets.
        relay_power: the relay's power on each subcarrier.
        user_rates: each source's rate.
        sum_rate: their sum.
        objective: the goal's value, by default the rates' weighted sum.
        converged: whether every stage met its stopping rule before its cap. Where a method with a bound
            misses a demand, whether it proved that none can do better.
        iterations: the count over all stages; each method's class says what one iteration is.
        upper_bound: what no objective can exceed, where the method proves it. From `joint`, it covers
            only allocations with the same `owner`. NaN where `proven_infeasible`.
        gap: `1 - objective / upper_bound`, or `1 - lower_bound / objective`; 0 where both are 0, and NaN
            where the allocation is not `feasible`.
        source_price: the objective's gain per unit of each source's budget (`dual`, `joint`, `exhaustive`).
            Under "min-power" a gain is power saved.
        relay_price: the same for the relay's budget; `[..., R]` where the problem has a relay axis.
        carrier_iterations: the carrier stage's share of `iterations`, for two-stage methods.
        power_iterations: the power stage's share.
        price_steps: the passes over the subcarriers that the price searches took in all.
        history: with `history=True`, the objective at the start (index 0) and after each iteration of the
            last stage. Entries past a realisation's last iteration repeat its last value.
        carrier_history: the same for the carrier stage, at equal powers.
        feasible: whether the allocation meets every budget and demand, to 1e-5 of it (1e-9 in float64).
        proven_infeasible: whether a proof shows that no allocation can; from `joint`, none with this `owner`.
        lower_bound: under "min-power", in place of `upper_bound`: the least that any allocation must spend.
        total_price: the objective's gain per unit of `total_budget`, where the problem has one.
        demand_price: the objective's loss per unit of each `min_rate`, where the problem has them.
        rate_price: what one more bit/s/Hz for each source, at no cost, would gain. It is given with the other
            prices under every goal but the plain sum rate, where it would equal the weights.
        relay: where the problem has a relay axis, the relay that serves each subcarrier, counted from 0.
            It may be silent there.
        protocol_index: under a mixture, each subcarrier's protocol, counted from 0 in the order written.
    """

    owner: Int[Array, "*batch N"]
    source_power: Float[Array, "*batch N"]
    relay_power: Float[Array, "*batch N"]
    user_rates: Float[Array, "*batch K"]
    sum_rate: Float[Array, "*batch"]
    objective: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    upper_bound: Float[Array, "*batch"] | None = None
    gap: Float[Array, "*batch"] | None = None
    source_price: Float[Array, "*batch K"] | None = None
    relay_price: Float[Array, "*batch"] | Float[Array, "*batch R"] | None = None
    carrier_iterations: Int[Array, "*batch"] | None = None
    power_iterations: Int[Array, "*batch"] | None = None
    price_steps: Int[Array, "*batch"] | None = None
    history: Float[Array, "*batch T"] | None = None
    carrier_history: Float[Array, "*batch C"] | None = None
    feasible: Bool[Array, "*batch"] | None = None
    proven_infeasible: Bool[Array, "*batch"] | None = None
    lower_bound: Float[Array, "*batch"] | None = None
    total_price: Float[Array, "*batch"] | None = None
    demand_price: Float[Array, "*batch K"] | None = None
    rate_price: Float[Array, "*batch K"] | None = None
    relay: Int[Array, "*batch N"] | None = None
    protocol_index: Int[Array, "*batch N"] | None = None
