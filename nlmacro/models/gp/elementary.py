"""The exponential and the cosine, as short polynomials. They are most of a simulation's work.

On a CPU, XLA's exponential takes twice as many instructions, and its cosine is not vectorised. The
coefficients, highest first, minimise the largest error from -1/2 to 1/2. A `factor` on the result
goes into them, where it costs nothing.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

EXP2 = 0.00132647292, 0.00967151264, 0.0555073374, 0.240222421, 0.693146978, 1.0
COSINE = -21.0767986, 58.7940487, -85.2723991, 64.9287268, -19.7389825, 0.999999222
# The layout of a float32.
MANTISSA_BITS, BIAS = 23, 127


def exp2(x: Float[Array, "*any"], factor: Float[Array, ""]) -> Float[Array, "*any"]:
    """For `x` below 127. In float32 the relative error is under 3e-7, down to 1e-37."""
    if x.dtype != jnp.float32:
        return factor * jnp.exp2(x)
    x = at_least(x, -BIAS)
    whole = jnp.round(x)
    # The sum's last bits are the biased exponent of the power, and the shift drops all others.
    exponent = lax.bitcast_convert_type(whole + float(2**MANTISSA_BITS + BIAS), jnp.int32)
    power = lax.bitcast_convert_type(exponent << MANTISSA_BITS, jnp.float32)
    return power * _polynomial(EXP2, x - whole, factor)


def cosine(turns: Float[Array, "*any"], factor: Float[Array, ""]) -> Float[Array, "*any"]:
    """To 3e-6."""
    return _polynomial(COSINE, (turns - jnp.round(turns)) ** 2, factor)


def at_least(x: Float[Array, "*any"], least: float) -> Float[Array, "*any"]:
    """One instruction, where `jnp.maximum` takes several. It keeps a NaN too."""
    return jnp.where(x < least, least, x)


def _polynomial(coefficients: Sequence[float], x: Array, factor: Array) -> Array:
    return reduce(lambda total, own: total * x + own, (factor * own for own in coefficients))
