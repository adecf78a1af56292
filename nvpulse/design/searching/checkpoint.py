"""The state of a search between rounds, and the JSON file that it resumes from."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from nvpulse.design.kernels.frame_codes import is_joined, twists
from nvpulse.design.searching.annealing.starts import plan_of
from nvpulse.design.searching.paper.funnel import Stage
from nvpulse.design.searching.population import MOST_MEMBERS, Member
from nvpulse.errors import InputError
from nvpulse.files import Schema, read_text, validate, write_atomically


@dataclass(frozen=True)
class State:
    """`candidates` were screened and `rounds` of annealing are done."""

    candidates: int
    rounds: int
    funnel: tuple[Stage, ...]
    members: tuple[Member, ...]


_Positive = Annotated[float, Field(gt=0)]
_Count = Annotated[int, Field(ge=0)]
_Level = tuple[Annotated[int, Field(ge=0, lt=48)], Literal[0, 1], Literal[2, 3]]


class _Stage(Schema):
    name: str
    count: _Count
    t80: tuple[_Positive, ...]


class _Member(Schema):
    text: Annotated[str, Field(pattern="^([0-5][0-6]){2,}$")]
    levels: Annotated[tuple[_Level, ...], Field(max_length=9)]
    lineage: str
    t80: _Positive
    gain: _Positive


class _File(Schema):
    format: Literal[1] = 1
    kind: Literal["search checkpoint"]
    settings: dict[str, Any]
    candidates: _Count
    rounds: _Count
    funnel: tuple[_Stage, ...]
    members: Annotated[tuple[_Member, ...], Field(max_length=MOST_MEMBERS)]


def write_checkpoint(path: Path, settings: dict[str, Any], state: State) -> None:
    content = {"format": 1, "kind": "search checkpoint", "settings": settings, **asdict(state)}
    write_atomically(path, json.dumps(content, indent=1) + "\n")


def read_checkpoint(path: Path, settings: dict[str, Any]) -> State:
    """The saved state, provided that it belongs to a search with these `settings`."""
    elsewhere = "Give another path to start a new search."
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a search checkpoint: {error}. {elsewhere}") from error
    file = validate(_File, content, path)
    for key, value in json.loads(json.dumps(settings)).items():
        if file.settings.get(key) != value:
            was = "another" if key == "sample" else f"{file.settings.get(key)!r} as its"
            raise InputError(
                f"{path} belongs to a search with {was} {key}. To resume it, repeat its settings. "
                f"{elsewhere}"
            )
    members = tuple(Member(**dict(member)) for member in file.members)
    for number, member in enumerate(members, start=1):
        if not _is_sound(member, settings["gaps"]):
            raise InputError(f"{path}, members, item {number}: not a whole period. {elsewhere}")
    funnel = tuple(Stage(**dict(stage)) for stage in file.funnel)
    return State(file.candidates, file.rounds, funnel, members)


def _is_sound(member: Member, most_gaps: int) -> bool:
    """The kernels check no bounds, so a damaged walk must not reach them."""
    gaps = len(member.text) // 2
    if gaps > most_gaps or gaps % np.prod([level[2] for level in member.levels]):
        return False
    walk = member.walk
    return gaps > len(plan_of(member.levels)) and is_joined(walk) and not twists(walk[None])[0]
