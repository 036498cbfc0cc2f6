"""A stand-in for a scientist's own program: heat along a rod, by explicit finite differences.

It reads `rod.in` in the working folder, and writes the temperature of the far end to `rod.out`.
Like many solvers, it takes ever shorter steps as the problem gets stiffer, and refuses some inputs.
"""

import math
import sys

CELLS, HEATED_END = 10, 100.0


def temperatures(diffusivity, loss, times):
    rod, now = [0.0] * CELLS, 0.0
    for time in times:
        steps = math.ceil(3 * diffusivity * CELLS**2 * (time - now)) + 20
        dt, now = (time - now) / steps, time
        for _ in range(steps):
            neighbours = zip([HEATED_END, *rod], rod, [*rod[1:], rod[-1]])
            rod = [
                here + dt * (diffusivity * CELLS**2 * (left - 2 * here + right) - loss * here)
                for left, here, right in neighbours
            ]
        if not 0 <= rod[-1] <= HEATED_END:
            raise ArithmeticError(f"rod: the solution became unstable at time {time:g}")
        yield rod[-1]


if __name__ == "__main__":
    with open("rod.in") as given, open("rod.out", "w") as output:
        diffusivity, loss, *times = map(float, given.read().split())
        try:
            print(*temperatures(diffusivity, loss, times), sep="\n", file=output)
        except ArithmeticError as error:
            sys.exit(str(error))
