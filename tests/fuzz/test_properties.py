"""The fuzz targets without atheris: the same valid seeds and the same mutations of them in every run."""

from random import Random

import pytest

from tests.fuzz.targets import TARGETS

SEEDS, MUTANTS_OF_EACH = 40, 12
TELLING = [b"\0", b"\n", b" ", b"\x7f", b"\x80", b"\xff", b"\xc0", b"0000", b"0001", b"0004", b"ffff"]


def mutated(data, other, random):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 2, 5])):
        at, start = random.randint(0, len(data)), random.randint(0, len(other))
        piece = random.choice([random.choice(TELLING), random.randbytes(1), other[start : start + 30], b""])
        data[at : at + random.choice([len(piece), len(piece), 0, 1, 8, len(data)])] = piece
    return bytes(data)


def accepts(name, data):
    try:
        return TARGETS[name].check(data)
    except Exception as error:
        error.add_note(f"the input was {data!r}")
        raise


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_takes_what_is_valid_and_keeps_its_promises_on_the_rest(name):
    random = Random(name)
    seeds = [TARGETS[name].seed(random) for _ in range(SEEDS)]
    assert all(accepts(name, seed) for seed in seeds)
    mutants = [mutated(seed, random.choice(seeds), random) for seed in seeds for _ in range(MUTANTS_OF_EACH)]
    assert {accepts(name, mutant) for mutant in mutants} == {True, False}
