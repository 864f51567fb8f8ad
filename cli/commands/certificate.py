"""The certificate command."""

from pathlib import Path
from typing import Annotated

import typer

from mimoloop.cli.options import check_output
from mimoloop.cli.output.terminal import say


def certificate(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="NAME", help="Write NAME.der and NAME.key.")
    ] = Path("client"),
    days: Annotated[int, typer.Option(min=1, max=36_500, help="How long it is valid.")] = 3650,
    host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A further name or address of this PC.")
    ] = None,
) -> None:
    """Make a certificate for this PC and its private key, for OPC UA or the operator page."""
    from mimoloop.certificates import make_certificate, thumbprint

    check_output(output)
    stem = str(output).removesuffix(".der")
    public, private = Path(f"{stem}.der"), Path(f"{stem}.key")
    made = make_certificate(public, private, days, host or ())
    say(f"Wrote {public}, with the thumbprint {thumbprint(made)}: have the other side trust it.")
    say(f"Wrote {private}: keep it secret.")
    say("For OPC UA they are the device's certificate and private_key.")
    say("For the operator page they are --tls-certificate and --tls-key.")
