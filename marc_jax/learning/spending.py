"""How much of its own budget each node spends, where a total budget does not pay for all of them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@jax.jit
def share_total(
    total: Float[Array, "*batch"], budgets: Float[Array, "*batch M"], levels: Float[Array, "*batch M"]
) -> Float[Array, "*batch M"]:
    """`budgets` · min(1, t exp(`levels`)), for the largest t at which these sum to at most `total`."""
    total, fixed = total[..., None], jax.lax.stop_gradient(levels)
    # What all would spend at the t that just fills each node's budget.
    parts = jnp.exp(jnp.minimum(fixed[..., None, :] - fixed[..., None], 0))
    is_full = (budgets[..., None, :] * parts).sum(-1) <= total
    left = total - jnp.where(is_full, budgets, 0).sum(-1, keepdims=True)
    highest = jnp.where(is_full, -jnp.inf, fixed).max(-1, keepdims=True)
    claims = jnp.where(is_full, 0, budgets * jnp.exp(jnp.where(is_full, 0, levels - highest)))
    claimed = claims.sum(-1, keepdims=True)
    claimed = jnp.where(claimed == 0, 1, claimed)
    # The derivative of a quotient squares the divisor, which may underflow in physical units.
    scale = 1 / jax.lax.stop_gradient(claimed)
    granted = left * scale / (claimed * scale)
    # Only rounding puts it outside [0, 1]. A clip would halve the derivative at either end.
    granted = jnp.where(granted < 0, 0, jnp.where(granted > 1, 1, granted))
    return jnp.where(is_full, budgets, claims * granted)
