"""The oracle: every regime sequence, each conditioned as one dense Gaussian, in NumPy float64."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.special import logsumexp

import xmcjax as xj


def random_model(seed, num_regimes, state_size=2, observation_size=3, **fields):
    """A model in which every field differs between regimes, but not so much as to reveal them."""
    rng = np.random.default_rng(seed)
    j, m, p = num_regimes, state_size, observation_size

    def near(*shape):
        return rng.normal(size=shape) + 0.3 * rng.normal(size=(j, *shape))

    def cov(size):
        root = near(size, size)
        return root @ root.mT / size + 0.3 * np.eye(size)

    drawn = {
        "initial_probs": rng.dirichlet(np.full(j, 4.0)),
        "regime_transition": 0.5 * np.eye(j) + 0.5 * rng.dirichlet(np.full(j, 3.0), j),
        "initial_mean": rng.normal(size=m),
        "initial_cov": cov(m)[0],
        "transition_matrix": 0.5 * np.eye(m) + 0.3 * near(m, m),
        "transition_cov": 0.5 * cov(m),
        "observation_matrix": near(p, m),
        "observation_cov": 2 * cov(p),
        "transition_offset": near(m),
        "observation_offset": near(p),
    }
    return xj.SwitchingLinear(**drawn | fields)


def block_diag(*blocks):
    """For blocks of one shape; SciPy's is too slow for thousands of sequences."""
    joined = np.einsum("st,sab->satb", np.eye(len(blocks)), blocks)
    return joined.reshape(len(blocks) * len(blocks[0]), -1)


def three_regime_case(**fields):
    """A vector state, impossible moves, and wholly and partly missing rows."""
    moves = [[0.6, 0.4, 0.0], [0.0, 0.7, 0.3], [0.2, 0.3, 0.5]]
    model = random_model(1, 3, regime_transition=moves, initial_probs=[0.5, 0.5, 0.0], **fields)
    y = sample(model, [0, 1, 2, 2, 0])
    return model, y, enumerate_regimes(model, y)


def sample(model, regimes):
    """A series from these regimes, with its second row partly missing and its fourth wholly."""
    values = np.random.default_rng(0).multivariate_normal(*joint_law(model, regimes))
    y = values[len(regimes) * len(model.initial_mean) :].reshape(len(regimes), -1)
    y[1, 0] = y[3] = np.nan
    return y


def joint_law(model, regimes):
    """The mean and covariance of (x[0], ..., x[T-1], y[0], ..., y[T-1]) given the regimes."""
    a, m = np.asarray(regimes), len(model.initial_mean)
    difference = np.eye(len(a) * m)
    for t in range(1, len(a)):
        difference[t * m : (t + 1) * m, (t - 1) * m : t * m] = -model.transition_matrix[a[t]]
    spread = np.linalg.inv(difference)
    mean = spread @ np.concatenate([model.initial_mean, *model.transition_offset[a[1:]]])
    cov = spread @ block_diag(model.initial_cov, *model.transition_cov[a[1:]]) @ spread.T
    load = block_diag(*model.observation_matrix[a])
    noise = block_diag(*model.observation_cov[a])
    return (
        np.concatenate([mean, load @ mean + model.observation_offset[a].ravel()]),
        np.block([[cov, cov @ load.T], [load @ cov, load @ cov @ load.T + noise]]),
    )


def enumerate_regimes(model, y):
    """The exact smoothing law, under the names that `xj.switching_smoother` gives its parts."""
    y = np.asarray(y, np.float64)
    steps, j, m = len(y), len(model.initial_probs), len(model.initial_mean)
    n, seen = steps * m, np.flatnonzero(~np.isnan(y.ravel()))
    rows = []
    for a in map(np.array, itertools.product(range(j), repeat=steps)):
        prior = model.initial_probs[a[0]] * np.prod(model.regime_transition[a[:-1], a[1:]])
        if prior == 0:
            continue
        mean, cov = joint_law(model, a)
        gap, cov_y = y.ravel()[seen] - mean[n + seen], cov[np.ix_(n + seen, n + seen)]
        gain = np.linalg.solve(cov_y, cov[n + seen, :n]).T
        fit = gap @ np.linalg.solve(cov_y, gap) + np.linalg.slogdet(2 * np.pi * cov_y)[1]
        posterior = mean[:n] + gain @ gap, cov[:n, :n] - gain @ cov[n + seen, :n]
        rows.append((a, np.log(prior) - fit / 2, *posterior))
    sequences, log_joint, means, covs = map(np.array, zip(*rows, strict=True))
    probs = np.exp(log_joint - logsumexp(log_joint))
    visits = np.eye(j)[sequences]

    def moments(weights, first, last):
        part = slice(first * m, (last + 1) * m)
        weights = weights / max(weights.sum(), 1e-300)
        mean = weights @ means[:, part]
        gaps = means[:, part] - mean
        return mean, np.tensordot(weights, covs[:, part, part], 1) + (weights * gaps.T) @ gaps

    mean, cov = zip(*(moments(probs, t, t) for t in range(steps)), strict=True)
    pairs = [[moments(probs * v, t - 1, t) for v in visits[:, t].T] for t in range(1, steps)]
    return SimpleNamespace(
        sequences=sequences,
        probs=probs,
        path_cov=moments(probs, 0, steps - 1)[1],
        log_likelihood=logsumexp(log_joint),
        regime_probs=np.tensordot(probs, visits, 1),
        mean=np.array(mean),
        cov=np.array(cov),
        pair_probs=np.einsum("s,sti,stj->tij", probs, visits[:, :-1], visits[:, 1:]),
        pair_mean=np.array([[part[0] for part in row] for row in pairs]),
        pair_cov=np.array([[part[1] for part in row] for row in pairs]),
    )
