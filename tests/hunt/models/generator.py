"""A model for each seed. Each million of seeds has its own kind of model."""

from hunt.models.draft import Draft
from hunt.models.plants import Paper, Plant
from hunt.models.vehicles import Vehicle

SEEDS_OF_A_KIND = 10**6
KINDS = {"core": Draft, "paper": Paper, "plant": Plant, "vehicle": Vehicle}


def kind_of(seed):
    return list(KINDS)[seed // SEEDS_OF_A_KIND % len(KINDS)]


def generate(seed):
    return KINDS[kind_of(seed)](seed).case()
