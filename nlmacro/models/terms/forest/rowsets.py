"""Sets of rows as bits. Splitting a leaf takes one AND for every 32 rows."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, UInt32

WORD = 32


def pack_rows(member: Bool[np.ndarray, "*sets time"]) -> UInt32[np.ndarray, "*sets word"]:
    padded = np.pad(member, [(0, 0)] * (member.ndim - 1) + [(0, -member.shape[-1] % WORD)])
    return np.ascontiguousarray(np.packbits(padded, axis=-1, bitorder="little")).view("<u4")


def pad_rows(values: Array) -> Array:
    """Zeros after the last row, up to a whole word."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % WORD)])


def indicators(rows: UInt32[Array, "*sets word"], dtype: DTypeLike) -> Float[Array, "*sets padded"]:
    """Each set as zeros and ones."""
    bits = (rows[..., None] >> jnp.arange(WORD, dtype=jnp.uint32)) & 1
    return bits.astype(jnp.int32).astype(dtype).reshape(*rows.shape[:-1], -1)
