from nvpulse.cli import options
from nvpulse.cli.output import emit
from nvpulse.sequences import DEFAULT_T90, DEFAULT_TAU
from nvpulse.units import parse_time


def command(
    tau: options.Tau = None,
    t90: options.T90 = None,
    output: options.PictureOutput = None,
    as_json: options.Json = False,
) -> None:
    """Redraw the comparisons of DROID-60 and DROID-R2D2 in arXiv:2303.07374.

    They are the Pauli errors of a pair with h = (4, 0) MHz and J = 35 kHz, and those errors
    against disorder, coupling and λ, each with ideal and with finite pulses.

    \b
    Examples:
      nvpulse paper -o comparisons.png
    """
    from nvpulse.design.diagnosis import paper_comparisons

    comparisons = paper_comparisons(
        DEFAULT_TAU if tau is None else parse_time(tau, "--tau"),
        DEFAULT_T90 if t90 is None else parse_time(t90, "--t90"),
    )
    if output is not None:
        comparisons.plot(output)
    emit(comparisons, as_json)
