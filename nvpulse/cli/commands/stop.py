from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.measuring import Traffic
from nvpulse.cli.output import emit
from nvpulse.errors import InstrumentError


def command(
    bench: Annotated[str, typer.Option("--bench", metavar="BENCH", help="The bench file.")],
    address: options.Addresses = None,
    traffic: Traffic = None,
    as_json: options.Json = False,
) -> None:
    """Switch microwave and laser off, and confirm it. A run that is using the bench ends.

    It exits 3 if an instrument does not confirm.

    \b
    Examples:
      nvpulse stop --bench my-bench.yaml
    """
    from nvpulse.drivers.stopping import stop

    result = stop(bench, address or (), traffic=traffic)
    emit(result, as_json)
    if not result.confirmed:
        raise typer.Exit(InstrumentError.exit_status)
