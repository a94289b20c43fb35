"""The two models for the particle peers, in NumPy or `jax.numpy`."""

import math
from types import SimpleNamespace


def equations(job, xp):
    """x[0] ~ N(start, start_sd²), x[t + 1] ~ N(drift(x, t), sd²), and log p(y | x)."""
    if job["model"] == "kitagawa":
        constant = math.log(job["sigma_y"] * math.sqrt(2 * math.pi))
        return SimpleNamespace(
            start=0.0,
            start_sd=1.0,
            sd=job["sigma_x"],
            drift=lambda x, t: x * (0.5 + 25 / (1 + x * x)) + 8 * xp.cos(1.2 * (t + 2)),
            observe=lambda x, y: -0.5 / job["sigma_y"] ** 2 * (y - x * x / 20) ** 2 - constant,
        )
    table, reach = xp.asarray(job["table"]), job["reach"]
    slopes, last = xp.diff(table), len(table) - 1

    def observe(x, y):
        log_scale = 0.5 * x
        position = (xp.arcsinh(y * xp.exp(-log_scale)) + reach) * (last / (2 * reach))
        i = xp.clip(position, 0, last - 1).astype(int)
        return table[i] + (position - i) * slopes[i] - log_scale

    mu, phi, sigma = job["mu"], job["phi"], job["sigma"]
    return SimpleNamespace(
        start=mu,
        start_sd=sigma / math.sqrt(1 - phi**2),
        sd=sigma,
        drift=lambda x, t: mu * (1 - phi) + phi * x,
        observe=observe,
    )
