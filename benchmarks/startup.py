"""Seconds from starting Python to the summary of a small fit, with Numba's cache empty and then filled."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

from benchmarks.harness import run_parts

MODELS = {
    "WagePanel": "pb.WagePanel('ln_wage ~ ttl_exp', pb.datasets.nlswork()[:1000], "
    "unit='idcode', time='year')",
    "SUR": "pb.SUR(['log(emp) ~ log(wage)', 'log(capital) ~ log(wage)'], pb.datasets.empl_uk(), unit='firm')",
    "GroupedIncome": "pb.GroupedIncome(pb.datasets.earnings_brackets().query('gender == \"male\"'), "
    "time='year', upper='upper', count='count', family='fisk')",
    "StochasticVolatility": "pb.StochasticVolatility('pound', pb.datasets.exchange_rates()[:250])",
    "DynamicFactor": "pb.DynamicFactor(pb.datasets.pwt().query('country < \"C\" and year > 1990'), "
    "group='country', series='series', time='year', value='growth')",
}

PROGRAM = """
import numba.core.event
with numba.core.event.install_timer("numba:compiler_lock", print):
    import panelbayes as pb
    {}.fit(random_seed=1, progressbar=False).summary()
"""


def cold_and_warm(name):
    command, found = [sys.executable, "-P", "-W", "ignore", "-c", PROGRAM.format(MODELS[name])], []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        for state in "cold", "warm":
            start = time.perf_counter()
            compiling = float(subprocess.check_output(command, env=environment))
            found.append(f"{state} {time.perf_counter() - start:5.1f} ({compiling:4.1f})")
    print(f"{name:22}", *found, flush=True)


if __name__ == "__main__":
    print("\nSeconds to a first result of a default fit(), and those in Numba's compiler or its cache")
    run_parts({name: partial(cold_and_warm, name) for name in MODELS}, sys.argv[1:])
