"""An error names flags on the command line, and keywords in Python."""

import pytest

import nvpulse as nv


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("Raise --tau to 46.7 ns, or shorten --t90.", "Raise tau= to 46.7 ns, or shorten t90=."),
        ("Try --durations 0:200ns:51.", 'Try durations="0:200ns:51".'),
        ("Give --cycles 4, or --engine dtwa-average.", 'Give cycles=4, or engine="dtwa-average".'),
        ("--force uploads anyway.", "force=True uploads anyway."),
        ("--lambda and --keep-disorder", "lambda_= and keep_disorder="),
        ("Type `nvpulse stop --bench b.yaml`.", None),
        ("'--odd' is in my--folder/--file.", None),
    ],
)
def test_flags_become_keywords(written, in_python):
    assert str(nv.InputError(written)) == (in_python or written)


def test_the_command_line_keeps_its_flags(cli):
    assert "--lambda and --xyz both" in cli("show", "xy8", "--lambda=0", "--xyz=1,0,0").err
    with pytest.raises(nv.InputError, match="lambda_= and couplings= both"):
        nv.timed("xy8", lambda_=0, couplings=(1, 0, 0))
