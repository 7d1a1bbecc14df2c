"""Cut every fit to a few draws and nlswork to 600 women, so that documents and notebooks run as tests."""

from panelbayes import datasets
from panelbayes.core import sampling

_settings, _nlswork = sampling.Settings, datasets.nlswork


def settings(draws, tune, chains, random_seed, sampler, sweeps, var_names):
    return _settings(min(draws, 20), min(tune, 20), min(chains, 2), random_seed, sampler, 1, var_names)


def nlswork():
    return _nlswork().query("idcode <= 600")


def install():
    sampling.Settings, datasets.nlswork = settings, nlswork
