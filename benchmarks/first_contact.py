"""Random first contacts with every emulated instrument. The argument is the number of cases.

Each case has a seed, a state that the last user left, and some documented quirks. It must play the
intended timeline, or be refused with its cause and safe outputs. The cases are the test suite's.
"""

import logging
import sys
import tempfile
import time
import traceback
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "instruments"))

import pytest
from harness import report
from leftovers import VARIANTS, Trials

FIRST_SEED = 1_000_000  # far from the seeds of the tests
CASES_IN_A_SESSION = 42


def main(cases: int) -> int:
    logging.disable(logging.WARNING)
    failures = 0
    for number, variant in enumerate(VARIANTS):
        seeds = range(FIRST_SEED + number, FIRST_SEED + cases, len(VARIANTS))
        began = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            trials = Trials(variant, Path(folder))
            for session, start in enumerate(range(0, len(seeds), CASES_IN_A_SESSION)):
                try:
                    trials.run(seeds[start:][:CASES_IN_A_SESSION], over_vxi11=session % 4 == 1)
                except (Exception, pytest.fail.Exception) as error:
                    failures += 1
                    print(f"{variant}:", *traceback.format_exception(error, limit=-2))
        each = 1000 * (time.process_time() - began) / len(seeds)
        print(f"{variant}: {dict(sorted(trials.outcomes.items()))}, {each:.0f} ms each", flush=True)
    report(f"sessions ended by a wrong outcome, in {cases:,} cases", failures, at_most=0)
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 10_000))
