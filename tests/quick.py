"""Cut every fit to a few draws, so that documents and notebooks can be run as tests."""

from panelbayes.core import sampling

_settings = sampling.Settings


def settings(draws, tune, chains, random_seed, sampler, sweeps, var_names):
    return _settings(min(draws, 20), min(tune, 20), min(chains, 2), random_seed, sampler, 1, var_names)


def install():
    sampling.Settings = settings
