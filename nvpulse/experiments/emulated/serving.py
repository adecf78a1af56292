"""Emulators that stay up for a lab's own scripts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from nvpulse.drivers import Bench, load_bench
from nvpulse.errors import InputError
from nvpulse.experiments.emulated.rig import make_emulator
from nvpulse.simulators.instruments import Emulator


@contextlib.contextmanager
def serve(bench: str | Path | Bench, *, port: int = 0) -> Iterator[dict[str, Emulator]]:
    """The bench's socket emulators by instrument, listening on loopback. Port 0 is any free one."""
    bench = load_bench(bench)
    for name in bench.generators:  # refuses a bad `init` table by name
        bench.driver(name).capabilities(bench.settings.sample_rate, bench.instruments[name].init)
    emulators = {name: make_emulator(bench, name, port=port) for name in bench.generators}
    listening = {name: emulator for name, emulator in emulators.items() if emulator.listens}
    if not listening:
        raise InputError(
            f"Bench {bench.name} is emulated inside the calling process, not on a socket. "
            "Use `nvpulse dry-run`, or nvpulse.emulate() in your script."
        )
    with contextlib.ExitStack() as stack:
        yield {name: stack.enter_context(emulator) for name, emulator in listening.items()}
