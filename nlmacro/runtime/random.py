"""The keys of chains and particles, which `jax.random` takes like its own.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), which passes BigCrush and which Java
uses. JAX's default is a loop wherever it is called: on a CPU, those loops took half of a small
model's sweep. Keys work only where float64 is switched on.

A forecast's own errors keep JAX's generator, so that a saved fit and a seed give the paths that
they gave in earlier releases.
"""

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
# Of Threefry, which is JAX's generator (Salmon, Moraes, Dror and Shaw, 2011).
ROTATIONS, PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


@partial(jax.jit, inline=True)  # traced once, though a program calls it dozens of times
def _output(key: Array, count: Array) -> Array:
    """The number that follows so many others, from the state in `key`."""
    high, low = key.astype(jnp.uint64)
    mixed = (high << 32 | low) + INCREMENT * (count.astype(jnp.uint64) + 1)
    for shift, multiplier in zip((30, 27), MULTIPLIERS, strict=True):
        mixed = (mixed ^ mixed >> shift) * multiplier
    return mixed ^ mixed >> 31


def _as_key(state: Array) -> Array:
    return (state[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def _counts(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


@partial(jax.jit, inline=True)
def _child(key: Array, number: ArrayLike) -> Array:
    # From the other end of the stream, so that a key's children are not among its own numbers.
    return _as_key(_output(key, ~jnp.asarray(number, jnp.uint64) - 1))


def _seeded(seed: Array) -> Array:
    return _child(_as_key(seed.astype(jnp.uint64)), 0)


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _child(key, _counts(shape))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_output(key, _counts(shape)) >> 64 - width).astype(f"uint{width}")


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_seeded,
    split=_split,
    random_bits=_bits,
    fold_in=_child,
    name="splitmix64",
    tag="smx",
)


def seed_key(seed: ArrayLike, *numbers: ArrayLike) -> PRNGKeyArray:
    """Of a seed, or of the work that these numbers name under it."""
    return reduce(jax.random.fold_in, numbers, jax.random.key(seed, impl=SPLITMIX))


def faster(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key of this generator in the place of one of JAX's."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[-2:], impl=SPLITMIX)


def simulation_keys(
    seed: int, numbers: Int[np.ndarray, " count"]
) -> UInt32[np.ndarray, "count 2 2"]:
    """The data of JAX's `split(fold_in(key(seed), number))`.

    Within a program, those two calls would add a fifth of a second to its compilation.
    """
    parents = _threefry_child(np.array(divmod(seed, 2**32), np.uint32), numbers)
    return _threefry_child(parents[:, None], np.arange(2))


def _threefry_child(key: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    words = key[..., 0], key[..., 1], key[..., 0] ^ key[..., 1] ^ PARITY
    high, low = words[0], words[1] + numbers.astype(np.uint32)
    for block in range(1, 6):
        for rotation in ROTATIONS[1 - block % 2]:
            high = high + low
            low = (low << rotation | low >> 32 - rotation) ^ high
        high, low = high + words[block % 3], low + words[(block + 1) % 3] + block
    return np.stack([high, low], axis=-1)
