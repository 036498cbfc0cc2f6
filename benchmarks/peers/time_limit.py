"""A limit on the CPU time of a peer's run."""

import functools
import signal

import numpy as np


class OutOfTime(BaseException):
    """No Exception, which a peer might catch."""


def capped(fit):
    def interrupt(*_):
        raise OutOfTime

    @functools.wraps(fit)
    def task(centre, scales, seed, seconds, **options):
        def run():
            np.random.seed(seed)  # noqa: NPY002  emcee and PyVBMC draw from the global generator.
            signal.signal(signal.SIGPROF, interrupt)
            signal.setitimer(signal.ITIMER_PROF, seconds)
            try:
                rng = np.random.default_rng(seed)
                return fit(np.array(centre), np.array(scales), rng, **options)
            except OutOfTime:
                return "out of time"
            except Exception as error:
                return f"raised {type(error).__name__}"
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)

        return run

    return task
