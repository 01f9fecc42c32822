"""The option by which the service has a command end with it."""

from typing import Annotated

import typer

EndWithInput = Annotated[
    bool, typer.Option("--end-with-input", help="Stop once standard input closes.", hidden=True)
]
