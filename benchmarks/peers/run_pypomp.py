"""pypomp's own Dhaka and London models, as a script from JSON to JSON."""

import json
import sys
import time

import jax
import numpy as np
import pypomp
from scipy.special import logsumexp


def build(job):
    if job["model"] == "dhaka":
        return pypomp.models.dhaka()
    theta = pypomp.PompParameters(job["parameters"])
    return pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)


def particle_filter(model, job, seed):
    """The seconds and the log-likelihood of one run."""
    start = time.perf_counter()
    model.pfilter(J=job["num_particles"], key=jax.random.key(seed), thresh=job["threshold"])
    value = float(np.ravel(model.results_history[-1].logLiks)[0])
    return time.perf_counter() - start, value


def iterated_filtering(model, job, seed):
    """The seconds of some passes from several starts, in which 18 of Dhaka's parameters walk."""
    walking = ("gamma", "epsilon", "m", "sigma", "tau", "beta_trend")
    names = model.canonical_param_names
    sds = {n: 0.002 * (n in walking or n.startswith(("bs", "omegas"))) for n in names}
    sds["beta_trend"] /= 100
    assert sum(map(bool, sds.values())) == 18
    theta = pypomp.PompParameters([sys.modules["pypomp.models.dacca"].theta] * job["num_starts"])
    options = {"J": job["num_particles"], "M": job["num_passes"], "rw_sd": pypomp.RWSigma(sds)}
    start = time.perf_counter()
    model.mif(**options, key=jax.random.key(seed), theta=theta)
    model.traces()
    return time.perf_counter() - start


def search_by_gradients(model, job, seed):
    """Iterated filtering from all starts, and Adam from the two best (Tan, Hooker and Ionides,
    2024), sized to take `seconds` in all. Returns the best end's log-likelihood and the seconds."""
    began, keys = time.perf_counter(), iter(jax.random.split(jax.random.key(seed), 8))
    free, fixed = job["starts"][0], sys.modules["pypomp.models.dacca"].theta
    shares, size = [name for name in free if name.endswith("_0")], job["num_particles"]
    sds = {name: (0.1 if name in shares else 0.02) * (name in free) for name in fixed}
    walks = pypomp.RWSigma(sds, init_names=shares).geometric_cooling(0.25)
    theta = pypomp.PompParameters([fixed | start for start in job["starts"]])

    def heights(runs):
        model.pfilter(J=2 * size, key=next(keys), reps=runs)
        values = np.asarray(model.results_history[-1].logLiks).reshape(-1, runs)
        return np.nan_to_num(logsumexp(values, axis=1) - np.log(runs), nan=-np.inf)

    def train(num_steps):
        rates = pypomp.LearningRate({name: job["rate"] * (name in free) for name in fixed})
        start, eta = time.perf_counter(), rates.cosine_decay(0.02, num_steps)
        model.train(J=size, M=num_steps, eta=eta, key=next(keys))
        model.traces()
        return (time.perf_counter() - start) / num_steps

    model.mif(J=size, M=job["num_passes"], rw_sd=walks, key=next(keys), theta=theta)
    model.theta = model.theta.subset(np.argsort(-heights(2))[:2].tolist())
    each = [train(2) for _ in range(2)][1]
    train(max(int((job["seconds"] - (time.perf_counter() - began)) / each), 2))
    seconds = time.perf_counter() - began
    return float(heights(16).max()), seconds


TASKS = {"filter": particle_filter, "mif": iterated_filtering, "gradients": search_by_gradients}

if __name__ == "__main__":
    job = json.load(sys.stdin)
    model = build(job)
    run = TASKS[job.get("task", "filter")]
    runs = [run(model, job, seed) for seed in range(job["repeats"] + 1)]
    json.dump({"runs": runs}, sys.stdout)
