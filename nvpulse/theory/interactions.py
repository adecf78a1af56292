"""The form of the spin-spin coupling, and its average over the toggling frames."""

from collections.abc import Iterable
from fractions import Fraction

from nvpulse.errors import InputError, quote, suggest
from nvpulse.sequences.interactions import INTERACTIONS
from nvpulse.units import Value, exact

Triple = tuple[Fraction, Fraction, Fraction]
Interaction = str | Iterable[Value]
"""`nv`, `dipolar`, or the couplings (gx, gy, gz) as numbers or as text like `1,1,-0.5`."""


def three_numbers(values: str | Iterable[Value], place: str) -> Triple:
    given = values.split(",") if isinstance(values, str) else values
    numbers = [exact(v, place) for v in (given if isinstance(given, Iterable) else [given])]
    if len(numbers) != 3:
        raise InputError(f"{place}: give three numbers, for x, y and z, not {len(numbers)}.")
    return numbers[0], numbers[1], numbers[2]


def native_couplings(interaction: Interaction) -> Triple:
    """(gx, gy, gz) without any pulses."""
    if isinstance(interaction, str) and "," not in interaction:
        if interaction.lower() not in INTERACTIONS:
            raise InputError(
                f"Unknown interaction {quote(interaction)}. {suggest(interaction, INTERACTIONS)} "
                "Three numbers, like 1,1,-0.5, serve too."
            )
        interaction = INTERACTIONS[interaction.lower()]
    return three_numbers(interaction, "interaction")


def secular_couplings(interaction: Interaction) -> tuple[Fraction, Fraction]:
    """The weights of S·S and of SzSz, which are all that the frame of Sz can tell apart."""
    gx, gy, gz = native_couplings(interaction)
    if gx != gy:
        raise InputError(
            f"interaction: gx = {float(gx):g} and gy = {float(gy):g} differ, so it is not secular "
            f"and the rules do not apply. Its secular part has both at {float(gx + gy) / 2:g}."
        )
    return gx, gz - gx


def average_couplings(shares: Iterable[float], interaction: Interaction) -> tuple[float, ...]:
    """(gx, gy, gz) of the average Hamiltonian, from each axis's share of the period."""
    heisenberg, ising = secular_couplings(interaction)
    return tuple(float(heisenberg + ising * share) for share in shares)
