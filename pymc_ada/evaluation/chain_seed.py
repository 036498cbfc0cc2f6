"""Which run, chain and step a generator is for.

pm.sample spawns one for each chain from the user's, which may itself be spawned, and a compound
step spawns again. All of that ends up in one key, so only the callers can tell its parts apart.
"""

from typing import Any, NamedTuple

import numpy as np


class RunSeed(NamedTuple):
    """The arguments of the SeedSequence behind `random_seed=`."""

    entropy: Any
    spawn_key: list[int]
    n_children_spawned: int

    @property
    def key(self) -> Any:
        """What the shared training is seeded with."""
        return list(self) if self.spawn_key or self.n_children_spawned else self.entropy

    def __str__(self) -> str:
        """Write the seed as a user would pass it."""
        if self.key is self.entropy:
            return str(self.entropy)
        return (
            f"np.random.SeedSequence({self.entropy}, spawn_key={self.spawn_key}, "
            f"n_children_spawned={self.n_children_spawned})"
        )


class ChainSeed(NamedTuple):
    run: RunSeed
    chain: int
    place: list[int]  # The step's, among those of the run.

    @classmethod
    def of(cls, rng: np.random.Generator, chain: int | None, depth: int) -> "ChainSeed":
        """Split the key of `rng`, which PyMC gave that chain through `depth` compound steps."""
        seeds: Any = rng.bit_generator.seed_seq
        key = list(map(int, seeds.spawn_key))
        key, place = key[: len(key) - depth], key[len(key) - depth :]
        *users_key, child = key or [0]
        chain = child if chain is None else chain
        run = RunSeed(np.asarray(seeds.entropy).tolist(), users_key, child - chain)
        return cls(run, chain, place)
