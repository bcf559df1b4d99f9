"""From what a user's function gives to a `Solution`. Only the allocation is believed."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.methods.user.method import UserMethod
from marc_jax.model.evaluation import as_indices, evaluated, open_choices
from marc_jax.model.foreign_arrays import read_array
from marc_jax.model.goals import Goal
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import in_range
from marc_jax.model.resource_blocks import splits_block
from marc_jax.model.validation import check_whole_blocks, checked_owner, named_reals
from marc_jax.runtime.blocks import unflatten
from marc_jax.runtime.staged import is_staged

_FORMS = "owner, (owner, source_power, relay_power), or a Solution"


class Call(NamedTuple):
    """A function and its arguments. `written` is the name of the whole method."""

    method: UserMethod
    written: str
    problem: Problem
    protocol: Protocol
    goal: Goal
    key: Any


class _Answer(NamedTuple):
    """In the problem's batch shape. `powers` is empty if there are only owners, or only they are wanted."""

    owner: np.ndarray
    powers: tuple[Any, ...]
    routing: dict[str, np.ndarray]
    iterations: np.ndarray
    converged: np.ndarray


def run_alone(call: Call) -> Solution:
    answer, name = _answer(call, wants_powers=True), call.written
    if not answer.powers:
        raise ValueError(
            f"the method {name!r} gave owners but no powers. Pair it with a power method, as in "
            f"'{name}+joint' or '{name}+equal', or TwoStage(function, Joint())."
        )
    if missing := [x for x in open_choices(call.problem, call.protocol) if x not in answer.routing]:
        raise ValueError(
            f"the method {name!r} must also choose each subcarrier's {' and '.join(missing)}. Return "
            f"marc_jax.evaluate(problem, protocol, owner, source_power, relay_power, "
            f"{', '.join(f'{x}=...' for x in missing)}), or let '{name}+joint' choose."
        )
    solution = evaluated(
        call.problem, call.protocol, call.goal, answer.owner, *answer.powers, **answer.routing
    )
    return dataclasses.replace(
        solution, iterations=jnp.asarray(answer.iterations), converged=jnp.asarray(answer.converged)
    )


def run_paired(call: Call, allocate: Callable[[np.ndarray], Solution]) -> Solution:
    """`allocate` is the power stage. It gets other owners where these are not valid, to no effect."""
    answer, problem = _answer(call, wants_powers=False), call.problem
    is_split = splits_block(answer.owner, min(problem.block_size, problem.subcarriers)).any(-1)
    valid = np.asarray(in_range(answer.owner, problem.sources)[..., 0] & ~is_split)  # type: ignore[arg-type]
    solution = allocate(np.where(valid[..., None], answer.owner, np.int32(0)))
    return _with_first_stage(solution, answer.owner, answer.iterations, answer.converged, valid)


@jax.jit
def _with_first_stage(
    solution: Solution, owner: Any, iterations: Any, converged: Any, valid: Any
) -> Solution:
    def voided(leaf: jax.Array) -> jax.Array:
        void = np.array(np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0, leaf.dtype)
        return jnp.where(jnp.expand_dims(valid, range(valid.ndim, leaf.ndim)), leaf, void)

    solution = jax.tree.map(voided, solution)
    return dataclasses.replace(
        solution,
        owner=owner,
        converged=solution.converged & converged,
        iterations=solution.iterations + iterations,
        carrier_iterations=iterations,
        power_iterations=solution.iterations,
    )


def run_for_owners(call: Call) -> jax.Array:
    """Owners alone have no flag to show that they are not valid, so that is an error."""
    owner, problem = _answer(call, wants_powers=False).owner, call.problem
    with _blamed_on(call.written):
        checked_owner(owner, problem.sources, owner.shape)
        check_whole_blocks(owner, min(problem.block_size, problem.subcarriers))
    return jnp.asarray(owner)


def _answer(call: Call, wants_powers: bool) -> _Answer:
    method, written, problem, protocol, goal, key = call
    if is_staged((problem, key)):
        raise TypeError(
            f"{written!r} is called on the host, so it cannot run under jit, vmap or grad. Call the function "
            "yourself, and give its result to evaluate or allocate_power, which can."
        )
    given = method.call(problem, protocol.name, goal, key, written)
    with _blamed_on(written):
        fields = _fields(given)
        shape = (int(np.prod(problem.batch_shape)), problem.subcarriers)

        def read(name: str, shape: tuple[int, ...] = shape) -> np.ndarray:
            return unflatten(_filled(name, fields[name], shape), problem.batch_shape)

        powers = ("source_power", "relay_power") if wants_powers and "source_power" in fields else ()
        routing = [name for name in ("relay", "protocol_index") if powers and fields.get(name) is not None]
        return _Answer(
            as_indices(read("owner")),
            tuple(map(read, powers)),
            {name: read(name) for name in routing},
            read("iterations", shape[:1]).astype(np.int32),
            read("converged", shape[:1]).astype(bool),
        )


@contextlib.contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"the method {name!r} gave a result that cannot be used: {error}") from None


def _fields(given: Any) -> dict[str, Any]:
    effort = {"iterations": 0, "converged": True}
    if isinstance(given, Solution):
        return effort | {name: x for name, x in vars(given).items() if x is not None or name not in effort}
    # A list may also hold the owners of three realisations.
    is_triple = isinstance(given, list) and len(given) == 3 and read_array("owner", given[0]).array.ndim > 1
    if is_triple or (isinstance(given, tuple) and len(given) == 3):
        return effort | dict(zip(("owner", "source_power", "relay_power"), given, strict=True))
    if given is None or isinstance(given, tuple | dict | str):
        found = f"a tuple of {len(given)}" if isinstance(given, tuple) else f"a {type(given).__name__}"
        raise ValueError(f"expected {_FORMS}; got {'None' if given is None else found}")
    return effort | {"owner": given}


def _filled(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A missing axis is refused: `[B]` would pass for `[N]` whenever the two happen to be equal."""
    array = np.array((read_array if name == "converged" else named_reals)(name, value).array)
    stretches = array.ndim in (0, len(shape)) and all(
        size in (1, wanted) for size, wanted in zip(array.shape, shape, strict=False)
    )
    if array.shape != shape and (name == "owner" or not stretches):
        expected = "[B, N], a row for each realisation" if len(shape) == 2 else "[B]"
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}, here {shape}")
    return np.broadcast_to(array, shape)
