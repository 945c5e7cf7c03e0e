"""The kernel against a plain sum over a fine grid of places."""

import numpy as np
import pytest
from scipy.stats import gamma, multivariate_normal

from dwellctl.geometry.geometry import Geometry
from dwellctl.tracking.background import Scan
from dwellctl.tracking.evidence import SNR_STEPS
from dwellctl.tracking.pattern import response
from dwellctl.tracking.tracker import Tracker


@pytest.mark.parametrize("seed", range(4))
def test_a_track_is_updated_by_bayes_rule(seed):
    rng, tracker = np.random.default_rng(seed), Tracker(Geometry((15, 15), (15, 1)), None)
    cells, (width, _) = np.arange(15), tracker._pattern.widths

    def echo(row, column):
        return np.outer(response(cells - row, width, 0), response(cells - column, width, 0))

    levels, looks = rng.uniform(1, 1.5, (15, 15)), rng.integers(1, 5, 15) + np.zeros((15, 15))
    powers = (levels + 2.5 * echo(7.3, 6.8)) * rng.gamma(looks) / looks
    evidence = tracker._evidence(Scan(*np.array([powers, levels, looks, powers], "f")))
    track = np.zeros(1, tracker._tracks.dtype)
    track["states"], track["spreads"], track["modes"] = (7, 7, 0, 0), 0.3 * np.eye(4), 1 / 3
    track["snrs"][0, :4], track["strength"] = 1 / 4, 2.5
    evidence.weigh(track, flashes=1e-30)

    def likelihood(means):
        return gamma.logpdf(powers, looks, scale=means / looks).sum()

    places = np.stack(np.meshgrid(*[np.arange(5, 9.1, 0.25)] * 2), -1).reshape(-1, 2)
    snrs, none = evidence.least * SNR_STEPS[:4], likelihood(levels)
    ratios = [
        np.mean([np.exp(likelihood(levels + a * echo(*at)) - none) for a in snrs]) for at in places
    ]
    weights = ratios * multivariate_normal([7, 7], 0.3).pdf(places) / 16
    assert track["odds"][0] == pytest.approx(np.log(weights.sum()), abs=0.35)
    assert track["states"][0, 0, :2] == pytest.approx(weights @ places / weights.sum(), abs=0.1)
