"""The control of the population, against its formula."""

import numpy as np


def test_the_shift_is_critically_damped(job):
    job.run(run={"walkers": 500, "max_steps": 400, "replicas": 1})
    rows = job.statistics.query("state == 'singlet' and sampling == 1")
    shift, walkers, tau, zeta = rows["shift"].to_numpy(), rows["walkers"].to_numpy(), rows["tau"].iloc[0], 0.05
    change = -zeta / tau * np.diff(np.log(walkers)) - zeta**2 / (4 * tau) * np.log(walkers[1:] / 500)
    assert len(rows) > 100 and np.allclose(np.diff(shift), change, rtol=0, atol=1e-10)
