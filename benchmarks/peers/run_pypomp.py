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
    """Iterated filtering from all starts, and Adam from the best (Tan, Hooker and Ionides, 2024).

    The walks, the rates and their schedules are those of the authors' study, `pypomp/dmop`,
    which has 5,000 particles, 175 passes and 400 steps. Returns the log-likelihood and seconds.
    """
    began, keys = time.perf_counter(), iter(jax.random.split(jax.random.key(seed), 8))
    free, fixed = job["starts"][0], sys.modules["pypomp.models.dacca"].theta
    shares, size = [name for name in free if name.endswith("_0")], job["num_particles"]
    sds = {name: (0.16 if name in shares else 0.02) * (name in free) for name in fixed}
    cooling = 0.5 ** (175 / job["num_passes"])  # so that the last walk is as short as theirs
    walks = pypomp.RWSigma(sds, init_names=shares).geometric_cooling(cooling)
    slow = [*shares, "gamma", "beta_trend", "sigma", "tau"]
    ramp = np.minimum(0.1 * np.arange(1, (num_steps := job["num_steps"]) + 1), 1)
    rates = {name: (0.05 if name in slow else 0.1) * (name in free) * ramp for name in fixed}
    eta = pypomp.LearningRate(rates).cosine_decay(0.05, num_steps)

    def heights(num_particles, runs):
        model.pfilter(J=num_particles, key=next(keys), reps=runs)
        values = np.asarray(model.results_history[-1].logLiks).reshape(-1, runs)
        return np.nan_to_num(logsumexp(values, axis=1) - np.log(runs), nan=-np.inf)

    theta = pypomp.PompParameters([fixed | start for start in job["starts"]])
    model.mif(J=size, M=job["num_passes"], rw_sd=walks, key=next(keys), theta=theta)
    model.theta = model.theta.subset([int(np.argmax(heights(2 * size, 2)))])
    model.train(J=size, M=num_steps, eta=eta, key=next(keys), optimizer=pypomp.Adam(), alpha=0.97)
    model.traces()
    seconds = time.perf_counter() - began
    return float(heights(5000, 16)[0]), seconds


TASKS = {"filter": particle_filter, "mif": iterated_filtering, "gradients": search_by_gradients}

if __name__ == "__main__":
    job = json.load(sys.stdin)
    model = build(job)
    run = TASKS[job.get("task", "filter")]
    runs = [run(model, job, seed) for seed in range(job["repeats"] + 1)]
    json.dump({"runs": runs}, sys.stdout)
