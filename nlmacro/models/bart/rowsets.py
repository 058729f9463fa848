"""Sets of rows as bits. Splitting a leaf takes one AND for every 32 rows."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, UInt32

WORD = 32


def pack_rows(member: Bool[Array, "*sets time"]) -> UInt32[Array, "*sets word"]:
    words = jnp.packbits(pad_rows(member), axis=-1, bitorder="little")
    return jax.lax.bitcast_convert_type(words.reshape(*words.shape[:-1], -1, 4), jnp.uint32)


def pad_rows(values: Array) -> Array:
    """Zeros after the last row, up to a whole word."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % WORD)])


def indicators(rows: UInt32[Array, "*sets word"], dtype: DTypeLike) -> Float[Array, "*sets padded"]:
    """Each set as zeros and ones."""
    bits = (rows[..., None] >> jnp.arange(WORD, dtype=jnp.uint32)) & 1
    return bits.astype(jnp.int32).astype(dtype).reshape(*rows.shape[:-1], -1)
