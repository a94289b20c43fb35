"""DAPPER's ensemble filters (Raanes, Chen and Grudzien, 2024), as a script from JSON to JSON.

It gets the truth and the observations, and computes no diagnostic but the error of its mean.
"""

import importlib
import json
import os
import sys
import time

os.environ["MPLBACKEND"] = "Agg"

import dapper
import dapper.da_methods
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.tools.localization import nd_Id_localization


def problem(job):
    size, seen = len(job["start"]), np.array(job["observed"])
    if job["system"] == "kuramoto":  # with its bocquet2019's local updates of four points
        step, batch = importlib.import_module("dapper.mods.KS").Model(dt=job["step"]).step, 4
    else:
        step, batch = importlib.import_module(f"dapper.mods.{job['system'].capitalize()}").step, 2
    observation = modelling.partial_Id_Obs(size, seen)
    observation["noise"] = job["variance"]
    observation["localizer"] = nd_Id_localization((size,), (batch,), seen)
    times = modelling.Chronology(job["step"], dko=job["num_steps"], Ko=len(job["y"]) - 1, BurnIn=0)
    start = modelling.GaussRV(mu=np.array(job["start"]), C=job["start_variance"])
    dynamics = {"M": size, "model": step, "noise": 0}
    return modelling.HiddenMarkovModel(dynamics, observation, times, start)


def run(job, seed):
    """The seconds, and the RMS error of the filter's mean at each observation."""
    model = problem(job)
    # DAPPER wants the truth at every small step, but reads it only where there is an observation.
    truth = np.zeros((model.tseq.K + 1, model.Nx))
    truth[model.tseq.kko] = job["truth"]
    method = getattr(dapper.da_methods, job["method"])(**job["settings"])
    dapper.set_seed(seed)
    start = time.perf_counter()
    method.assimilate(model, truth, np.array(job["y"]), liveplots=False)
    return time.perf_counter() - start, method.stats.err.rms.a.tolist()


if __name__ == "__main__":
    job = json.load(sys.stdin)
    dapper.rc.comps["error_only"] = True
    dapper.tools.progressbar.disable_progbar = True
    seconds, errors = zip(*(run(job, 1 + seed) for seed in range(job["repeats"])), strict=True)
    print(json.dumps({"seconds": seconds, "errors": errors}))
