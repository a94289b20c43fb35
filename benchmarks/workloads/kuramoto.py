"""The Kuramoto-Sivashinsky equation, u′ = −u uₓ − uₓₓ − uₓₓₓₓ, on a ring of length 32π."""

import jax.numpy as jnp
import numpy as np

SIZE = 128


def advance(u, step, num_steps, xp=jnp):
    """Exponential Runge-Kutta steps (Kassam and Trefethen, 2005), in NumPy or JAX."""
    waves = np.append(np.arange(SIZE // 2), 0) / 16
    growth = step * (waves**2 - waves**4)
    # The coefficients are means over a circle, since their formulae cancel near 0.
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    half, first, middle, last = (
        step * formula.mean(axis=1).real
        for formula in (
            (np.exp(z / 2) - 1) / z,
            (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )

    def advection(v):
        return -0.5j * waves * xp.fft.rfft(xp.fft.irfft(v) ** 2)

    v, decay = xp.fft.rfft(u), np.exp(growth / 2)
    for _ in range(num_steps):
        early = decay * v + half * (a := advection(v))
        b = advection(early)
        c = advection(decay * v + half * b)
        d = advection(decay * early + half * (2 * c - a))
        v = decay**2 * v + first * a + 2 * middle * (b + c) + last * d
    return xp.fft.irfft(v)


def on_attractor():
    """Their start, 150 units of time later."""
    angle = 2 * np.pi * np.arange(1, SIZE + 1) / SIZE
    return advance(np.cos(angle) * (1 + np.sin(angle)), 0.5, 300, np)
