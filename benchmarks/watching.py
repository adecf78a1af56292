"""`runs` and the live page with many stored runs, the page's delay, and what it costs a run.

python benchmarks/watching.py [lists] [delay] [cost]
"""

import contextlib
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
from harness import best_times, report
from selenium import webdriver

import nvpulse as nv
from nvpulse.experiments.storage.writer import Vitals, new_run

CHROMIUM_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--window-size=1440,940"),
)
SWEEP = {"lambdas": np.linspace(-0.5, 1, 11), "cycles": range(0, 36, 3)}
AVERAGES = 100
WHEN_DRAWN = """
const [selector, done] = arguments;
const look = () => (document.querySelector(selector) ? done() : setTimeout(look, 4));
look();"""


def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*CHROMIUM_FLAGS, *["--no-sandbox"] * is_root):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def show(browser, address):
    browser.get("about:blank")
    browser.get(address)
    browser.execute_async_script(WHEN_DRAWN, "#curves .marks")


def screenshot(db, path, choice="", size=(1280, 760)):
    """Save a picture of the live page. `choice` is like "#run=2&over=1"."""
    metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
    with nv.watch(db, browser=False) as watcher, chromium() as browser:
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        show(browser, watcher.url + choice)
        browser.execute_async_script(WHEN_DRAWN, "#fit td, #curves figure + figure")
        time.sleep(1)  # for the fits of the runs that are laid over
        # The folder of this database means nothing to a reader of the picture.
        browser.execute_script("document.querySelector('p.small > code').hidden = true")
        browser.save_screenshot(str(path))


def with_copies(source, db, count):
    """A database of `count` runs, each with the metadata, table and log of the one in `source`."""
    shutil.copy(source, db)
    with contextlib.closing(sqlite3.connect(db)) as connection, connection:
        connection.row_factory = sqlite3.Row
        first = dict(connection.execute("SELECT * FROM runs").fetchone())
        table = first["result_table_name"]
        query = "SELECT sql FROM sqlite_master WHERE name = ?"
        (definition,) = connection.execute(query, (table,)).fetchone()
        log = connection.execute("SELECT * FROM nvpulse_log").fetchall()
        for number in range(2, count + 1):
            own, guid = f"results-1-{number}", str(uuid.uuid4())
            row = first | {"run_id": number, "guid": guid, "result_table_name": own}
            row |= dict.fromkeys(("result_counter", "captured_counter", "captured_run_id"), number)
            connection.execute(f"INSERT INTO runs VALUES ({_marks(row)})", tuple(row.values()))
            connection.execute(definition.replace(table, own))
            connection.execute(f'INSERT INTO "{own}" SELECT * FROM "{table}"')
            lines = [(guid, *line[1:]) for line in log]
            connection.executemany(f"INSERT INTO nvpulse_log VALUES ({_marks(log[0])})", lines)
        connection.execute("UPDATE experiments SET run_counter = ?", (count,))
    return db


def _marks(row):
    return ", ".join("?" * len(row))


def compare(what, work, pair, **target):
    few, many = best_times(*(lambda each=each: work(each) for each in pair))
    detail = f"{1e3 * many:.0f} ms against {1e3 * few:.0f} ms"
    report(f"{what}, 5,000 runs over 50", many / few, detail=detail, **target)


def lists(first, browser):
    databases = [with_copies(first.db, first.db.with_name(f"{n}.db"), n) for n in (50, 5000)]
    for words in ([], ["--note", "nowhere"]):
        command = [sys.executable, "-m", "nvpulse", "runs", *words, "--db"]

        def run(db, command=command):
            subprocess.run([*command, db], check=True, capture_output=True)

        compare(" ".join(["nvpulse runs", *words]), run, databases, at_most=3)
    compare("nv.runs alone, without the start of Python", nv.runs, databases)
    with contextlib.ExitStack() as stack:
        watchers = [stack.enter_context(nv.watch(db, browser=False)) for db in databases]

        def load(watcher):
            os.utime(watcher.db)  # or the server would repeat its last answer
            show(browser, watcher.url)

        compare("the page, until its curve is drawn", load, watchers, at_most=3)
    delay(first, browser, databases[1], "5,000 runs")


def delay(first, browser, db=None, what="one run"):
    """From the start of storing a reading until the page has drawn it."""
    db, data, chance = db or first.db.with_name("delay.db"), first.stored, random.Random(0)
    values = {each.name: data[each.name].ravel() for each in data.measured}
    delays = []
    with nv.watch(db, browser=False) as watcher, new_run(db, first.record, data, {}) as run:
        show(browser, watcher.url)
        for number in range(1, 17):
            time.sleep(chance.random())
            start, done = time.perf_counter(), number / 32
            sums, points = np.ones((800, 8)), range(data.size)
            run.add_reading(number, sums, points, values, vitals=Vitals(3, done=done))
            browser.execute_async_script(WHEN_DRAWN, f'progress[value="{done}"]')
            delays.append(time.perf_counter() - start)
    detail = f"median {np.median(delays):.2f} s"
    report(f"longest of 16 delays in seconds, {what}", max(delays), at_most=2, detail=detail)


def cost(first, browser):
    """An emulated run never waits for an instrument, so it feels all that the page takes."""
    db = first.db.with_name("cost.db")
    shutil.copy(first.db, db)
    times = {False: [], True: []}
    with nv.emulate(sample="trio") as lab, nv.watch(db, browser=False) as watcher:
        show(browser, watcher.url)
        for is_watched in [False, True, True, False] * 3:
            show(browser, watcher.url) if is_watched else browser.get("about:blank")
            start = time.perf_counter()
            lab.sweep("droid-r2d2", **SWEEP, db=db, averages=AVERAGES)
            times[is_watched].append(time.perf_counter() - start)
    alone, watched = (np.median(times[key]) for key in (False, True))
    detail = f"medians of 6: {watched:.2f} s against {alone:.2f} s"
    report(
        "a watched sweep's time over an unwatched one's",
        watched / alone,
        at_most=1.05,
        detail=detail,
    )


if __name__ == "__main__":
    parts = {"lists": lists, "delay": delay, "cost": cost}
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        with nv.emulate(sample="trio") as lab:
            first = lab.sweep("droid-r2d2", **SWEEP, db=Path(folder, "first.db"))
        for name in sys.argv[1:] or parts:
            parts[name](first, browser)
