"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Option("--config", metavar="FILE", help="The broker.yaml to use.")]
FromStore = Annotated[bool, typer.Option("--from-store", help="Use the stored schools, not only the roster file's.")]
