"""Runs the targets under atheris, one after another: `make fuzz ARGS="--seconds 60 push"`."""

import argparse
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from random import Random

import atheris

# Before they are imported, so that coverage of the parsers guides the fuzzer.
with atheris.instrument_imports(include=["millpond"]) if "--in-process" in sys.argv else nullcontext():
    from tests.fuzz.targets import TARGETS

OUTPUT = Path(__file__).parents[2] / "build/fuzz"
_SEEDS = 100


def fuzz(name, seconds):
    """libFuzzer ends the process when it is done."""
    target, corpus = TARGETS[name], OUTPUT / name / "corpus"
    corpus.mkdir(exist_ok=True)
    for number in range(_SEEDS):
        (corpus / f"seed-{number}").write_bytes(target.seed(Random(number)))
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus.parent}/", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], *options, "-max_len=32768", "-timeout=10", str(corpus)], target.check)
    atheris.Fuzz()


def passes(name, seconds):
    log = OUTPUT / name / "log"
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as output:
        command = [sys.executable, "-m", "tests.fuzz", "--in-process", f"--seconds={seconds}", name]
        status = subprocess.call(command, stdout=output, stderr=output)
    runs = re.search(r"number_of_executed_units: (\d+)", log.read_text(errors="replace"))
    verdict = f"FAILED, see {log}" if status else "nothing found"
    print(f"{name:16} {int(runs[1]) if runs else 0:>10,} inputs  {verdict}", flush=True)
    return status == 0


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"by default all: {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=20, help="for each target")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="check this one input instead")
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}; the targets are {', '.join(TARGETS)}")
    if options.replay:
        for name in names:
            print(name, "accepts it" if TARGETS[name].check(options.replay.read_bytes()) else "refuses it")
    elif options.in_process:
        fuzz(names[0], options.seconds)
    else:
        failed = [name for name in names if not passes(name, options.seconds)]
        sys.exit(bool(failed))


if __name__ == "__main__":
    main()
