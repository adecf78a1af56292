import json
import subprocess
import sys
from pathlib import Path

import nvpulse as nv

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "kills.py"


def test_a_run_killed_at_random_moments_keeps_its_readings_and_resumes():
    """The script makes the checks after each kill."""
    words = [sys.executable, SCRIPT, "--kills", "9", "--seed", "3"]
    outcome = subprocess.run(words, capture_output=True, text=True, timeout=900)
    assert outcome.returncode == 0, outcome.stderr
    counts = json.loads(outcome.stdout)
    assert counts["kills"] == 9 and counts["runs resumed to the unbroken result"] >= 3
    assert counts["kills: first milliseconds"] and counts["reads meanwhile"]


def test_each_reading_is_in_the_file_before_the_next_begins(db):
    """Whatever moments the seed above happens to choose."""
    stored = []

    def look(pause):
        stored.append(len(nv.load_readings(db=db)))

    with nv.emulate("pulseblaster", "pair") as lab:
        lab.measure("xy4", 1, averages=5, db=db, between=look)
    assert stored == [1, 2, 3, 4]
