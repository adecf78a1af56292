"""The commands of `nvpulse run` that are not written out there: `compare`, and a lab's own."""

import inspect
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from nvpulse.cli import options
from nvpulse.cli.measuring import Flags, run_file
from nvpulse.cli.wrapping import wrapped
from nvpulse.errors import InputError, quote, suggest

if TYPE_CHECKING:
    from nvpulse.experiments.protocols.own import OwnPlan

_FLAG, _VARIABLE = "--protocols", "NVPULSE_PROTOCOLS"
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


class ProtocolGroup(TyperGroup):
    """Runs the files that --protocols and NVPULSE_PROTOCOLS name, and offers what they register."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._add("compare", compare)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        files, others = _files_and_others(args)
        for file in filter(None, os.environ.get(_VARIABLE, "").split(os.pathsep)):
            run_file(file, _VARIABLE)
        for file in files:
            run_file(file, _FLAG)
        if others and others[0] not in self.commands:
            for name, plan in _own_plans():
                self._add(name, _command(name, plan))
        if others and others[0] not in self.commands and not others[0].startswith("-"):
            raise InputError(_unknown(others[0], list(self.commands)))
        return super().parse_args(ctx, others)

    def _add(self, name: str, command: Callable[..., None]) -> None:
        app = typer.Typer(add_completion=False, rich_markup_mode=None)
        app.command(name)(wrapped(command))
        self.add_command(typer.main.get_command(app), name)


def compare(
    flags: Flags,
    sequences: Annotated[
        list[str], typer.Argument(metavar="SEQ...", help="Library names or files, two or more.")
    ],
    timing: options.TimingFlags,
    periods: Annotated[
        str | None,
        typer.Option("--periods", metavar="LIST", help="Where to read. [default: 0 to 256]"),
    ] = None,
) -> None:
    """Measure sequences side by side, and rank them by T80.

    Those that have clearly lost get no more time, and the run ends when one leads.

    \b
    Examples:
      nvpulse run compare xy8 droid-60 droid-r2d2 dirac2 -o race.png
    """
    counts = None if periods is None else options.parse_values(periods, "--periods")
    keywords = {"periods": counts, "interaction": flags.interaction, **timing.keywords}
    flags.show(flags.measure("compare", sequences, **keywords))


def _files_and_others(words: list[str]) -> tuple[list[str], list[str]]:
    files, others, remaining = [], [], iter(words)
    for word in remaining:
        if word.partition("=")[0] == _FLAG:
            files.append(word.partition("=")[2] or next(remaining, ""))
        else:
            others.append(word)
    return files, others


def _unknown(name: str, known: list[str]) -> str:
    return (
        f"There is no protocol {quote(name)}. {suggest(name, known)} "
        f"For one of your own, add {_FLAG} FILE."
    )


def _own_plans() -> Iterator[tuple[str, "OwnPlan"]]:
    from nvpulse.experiments.protocols import PROTOCOLS
    from nvpulse.experiments.protocols.own import OwnPlan

    for name, protocol in PROTOCOLS.items():
        if isinstance(protocol.plan, OwnPlan):
            yield name, protocol.plan


def _command(name: str, plan: "OwnPlan") -> Callable[..., None]:
    """With a flag for each keyword of the plan, and the sequence's flags if it takes one."""

    def command(flags: Flags, sequence: Any = None, timing: Any = None, **given: Any) -> None:
        keywords = {"interaction": flags.interaction, **timing.keywords} if timing else {}
        for key, text in given.items():
            is_scan = key in plan.scans and text is not None
            flag = "--" + key.replace("_", "-")
            keywords[key] = options.parse_values(text, flag, plan.reader(key)) if is_scan else text
        flags.show(flags.measure(name, sequence, **keywords))

    timed = {"sequence": options.SequenceArgument, "timing": options.TimingFlags}
    groups: dict[str, Any] = {**(timed if plan.takes_sequence else {}), "flags": Flags}
    parameters = [_flag(plan, key, default) for key, default in plan.defaults.items()]
    parameters += [inspect.Parameter(k, _KEYWORD, annotation=kind) for k, kind in groups.items()]
    taken = {*groups, *inspect.signature(Flags).parameters, "help", "json", "overwrite", "xyz"}
    if clashes := sorted(taken.intersection(plan.defaults)):
        raise InputError(f"{name}: every run has a flag --{clashes[0]}. Rename that keyword.")
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__doc__ = plan.function.__doc__
    return command


def _flag(plan: "OwnPlan", key: str, default: Any) -> inspect.Parameter:
    flag, unit = "--" + key.replace("_", "-"), {**plan.scans, **plan.quantities}.get(key)
    if isinstance(default, bool):
        kind: Any = Annotated[bool, typer.Option(f"{flag}/--no-{flag[2:]}")]
        return inspect.Parameter(key, _KEYWORD, annotation=kind, default=default)
    words = ["A list, or START:STOP:POINTS." if key in plan.scans else ""]
    words += [f"Write the unit: {unit}, with any prefix." if unit else ""]
    words += [f"[default: {default}]" if isinstance(default, str | int | float) else ""]
    metavar = "LIST" if key in plan.scans else "VALUE"
    option = typer.Option(flag, metavar=metavar, help=" ".join(filter(None, words)))
    return inspect.Parameter(key, _KEYWORD, annotation=Annotated[str | None, option], default=None)
