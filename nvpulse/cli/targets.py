"""The flags that engineer a target beyond --lambda."""

from typing import Annotated

import typer

from nvpulse.errors import InputError
from nvpulse.sequences import TimedSequence
from nvpulse.theory import keep_disorder, xyz
from nvpulse.theory.interactions import Interaction, three_numbers
from nvpulse.units import exact

Xyz = Annotated[
    str | None,
    typer.Option("--xyz", metavar="GX,GY,GZ", help="Average couplings to engineer: 0.5,0.3,0.2."),
]
KeepDisorder = Annotated[
    str | None,
    typer.Option("--keep-disorder", metavar="FRACTION", help="Part of the disorder to keep on z."),
]


def engineered(
    timed: TimedSequence, couplings: str | None, kept: str | None, interaction: Interaction = "nv"
) -> TimedSequence:
    """The timing that --xyz and --keep-disorder ask for."""
    if couplings is not None:
        if timed.target:
            raise InputError("--lambda and --xyz both set the couplings. Give one of them.")
        timed = xyz(timed, three_numbers(couplings, "--xyz"), interaction=interaction)
    return timed if kept is None else keep_disorder(timed, exact(kept, "--keep-disorder"))
