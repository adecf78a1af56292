import contextlib
import time
from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.output import print_json


def command(
    bench: Annotated[str, typer.Argument(metavar="BENCH", help="A built-in bench or a file.")],
    port: Annotated[
        int, typer.Option("--port", min=0, max=65535, help="Port of a SCPI generator; 0 is any.")
    ] = 0,
    sample: Annotated[
        str, typer.Option("--sample", help="What an emulated detector looks at.")
    ] = "dense-nv",
    seed: Annotated[int, typer.Option("--seed", min=0, help="Of spins, noise and drift.")] = 0,
    as_json: options.Json = False,
) -> None:
    """Keep a bench's emulators running on loopback for your own scripts, until Ctrl-C.

    An NI card sees the pulse generator's gates and the simulated light, in real time.

    \b
    Examples:
      nvpulse emulate awg70002a --port 4000
      nvpulse emulate awg70002a-daq --sample realistic-nv
      nvpulse emulate pulsestreamer
    """
    from nvpulse.experiments.emulated.serving import serve

    served = serve(bench, port=port, sample=sample, seed=seed)
    with contextlib.suppress(KeyboardInterrupt), served as emulators:
        addresses = {name: emulator.connection["address"] for name, emulator in emulators.items()}
        if as_json:
            print_json({"addresses": addresses})
        else:
            for name, address in addresses.items():
                typer.echo(f"{name} listens at {address}")
            typer.echo("Ctrl-C stops it.")
        while True:
            time.sleep(1)  # Windows delivers Ctrl-C to a sleep, but not to a wait on an event
