from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.measuring import DEFAULT_DATABASE, Database
from nvpulse.cli.output import console, print_json


def command(
    run: Annotated[int, typer.Argument(metavar="RUN", help="A run's id; see `nvpulse runs`.")],
    text: Annotated[str, typer.Argument(metavar="TEXT", help="The words to add, in quotes.")],
    db: Database = DEFAULT_DATABASE,
    replace: Annotated[bool, typer.Option("--replace", help="Drop the earlier text.")] = False,
    as_json: options.Json = False,
) -> None:
    """Add to the note of a stored run, finished or not.

    \b
    Examples:
      nvpulse note 3 "laser realigned half way"
      nvpulse note 3 "" --replace
    """
    from nvpulse.experiments.storage.amending import add_note

    noted = add_note(run, text, db, replace=replace)
    if as_json:
        print_json(noted.to_dict())
    else:
        console().print(f"Run {run}: {noted.note}" if noted.note else f"Run {run} has no note.")
