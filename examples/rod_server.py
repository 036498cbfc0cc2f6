"""The rod of rod_solver.py behind a UM-Bridge server, on the port that is its one argument."""

import functools
import math
import sys

import umbridge
from aiohttp import web
from rod_solver import temperatures


class Rod(umbridge.Model):
    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [len(config["times"])]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        [[diffusivity, loss]] = parameters
        try:
            return [list(temperatures(diffusivity, loss, config["times"]))]
        except ArithmeticError:
            return [[math.nan] * len(config["times"])]


if __name__ == "__main__":
    # serve_models takes no host, and would answer the whole network.
    web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None)
    umbridge.serve_models([Rod("rod")], int(sys.argv[1]), max_workers=4)
