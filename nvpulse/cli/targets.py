"""The flags that engineer a target."""

from fractions import Fraction

from nvpulse.cli.options import KeepDisorder as KeepDisorder
from nvpulse.cli.options import Xyz as Xyz
from nvpulse.sequences import TimedSequence
from nvpulse.theory import targets
from nvpulse.theory.interactions import Interaction, Triple, three_numbers
from nvpulse.units import exact


def parse(
    lambda_: str | None, couplings: str | None, kept: str | None
) -> tuple[Fraction | None, Triple | None, Fraction | None]:
    """The values of --lambda, --xyz and --keep-disorder."""
    return (
        None if lambda_ is None else exact(lambda_, "--lambda"),
        None if couplings is None else three_numbers(couplings, "--xyz"),
        None if kept is None else exact(kept, "--keep-disorder"),
    )


def engineered(
    timed: TimedSequence,
    lambda_: str | None,
    couplings: str | None,
    kept: str | None,
    interaction: Interaction = "nv",
) -> TimedSequence:
    """The timing that those flags ask for."""
    return targets.engineered(timed, *parse(lambda_, couplings, kept), interaction=interaction)
