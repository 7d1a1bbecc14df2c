"""Seconds from starting Python to the summary of a small fit, with Numba's cache empty and then filled."""

import os
import subprocess
import sys
import tempfile
import time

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


def main(names):
    print("\nSeconds to a first result, default fit()")
    for name, model in ((name, MODELS[name]) for name in names or MODELS):
        program, seconds = f"import panelbayes as pb; {model}.fit(progressbar=False).summary()", []
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {
                "NUMBA_CACHE_DIR": cache,
                "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            }
            for _ in "cold", "warm":
                start = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-P", "-W", "ignore", "-c", program], env=environment, check=True
                )
                seconds.append(time.perf_counter() - start)
        print(f"{name:22} cold {seconds[0]:5.1f}   warm {seconds[1]:5.1f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
