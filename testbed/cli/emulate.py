"""`testbed emulate`: the simulated array as boards on loopback."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.base.errors import InputError, os_failure
from testbed.cli import Interrupted
from testbed.cli.common import OptionalConfig

if TYPE_CHECKING:
    from testbed.config import Config

_PATIENCE_S = 2.0


def emulate(
    config: OptionalConfig = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write the boards' configuration.")
    ] = Path("emulated.toml"),
    port: Annotated[
        int | None,
        typer.Option(metavar="FIRST", min=1, max=65535, help="Use ports from this one upwards."),
    ] = None,
    hang: Annotated[
        bool,
        typer.Option("--hang", help="A lost board goes silent, and keeps its connections open."),
    ] = False,
    boot_tone: Annotated[
        bool, typer.Option("--boot-tone", help="Boards boot with a DDS tone on every channel.")
    ] = False,
    patient: Annotated[
        bool,
        typer.Option(
            "--patient", help="Emulated time waits for slow clients, so that no stream breaks."
        ),
    ] = False,
) -> None:
    """Serve the simulated array as iiod boards on loopback, until Ctrl-C."""
    from testbed.config import load_config
    from testbed.sim.iiod.emulator import Emulator, configured_ports

    array = load_config(config)
    if out.exists() and config is not None and out.samefile(config):
        raise InputError(f"{out} is the input; name another file with --out")
    if out.exists() and not out.is_file():
        raise InputError(f"{out} is not a regular file; name one with --out")
    radios = (*array.board, *array.user)
    if any(radio.kind == "soapy" for radio in radios):
        raise InputError(
            "SoapySDR boards do not speak iiod, so `testbed emulate` cannot serve them; "
            'make them `kind = "sim"`, with `half_duplex = true` in [sim]'
        )
    ports = range(port, port + len(radios)) if port else configured_ports(array)
    patience_s = _PATIENCE_S if patient else None
    with (
        Emulator(
            array, ports=ports, hang=hang, boot_tone=boot_tone, patience_s=patience_s
        ) as emulator,
        suppress(Interrupted, KeyboardInterrupt),
    ):
        _write(emulator.config, out)
        for index, board in enumerate(emulator.config.board):
            print(f"board {index}  {board.kind:<8}  {board.uri}")
        for index, user in enumerate(emulator.config.user):
            print(f"user  {index}  {user.kind:<8}  {user.uri}")
        print(f"Wrote {out}. Serving until Ctrl-C; try `testbed calibrate {out}`.", flush=True)
        while True:
            time.sleep(0.5)


def _write(config: "Config", out: Path) -> None:
    """The file appears whole, so a script can wait for it."""
    import tomli_w

    document = _for_toml(config.model_dump(mode="json", exclude_unset=True))
    text = "# Reaches the boards of `testbed emulate` while it runs.\n\n" + tomli_w.dumps(document)
    target = out.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(target)
    except OSError as error:
        raise os_failure(f"cannot write {out}", error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _for_toml(value: Any) -> Any:
    """TOML has no null: a key without a value is left out, and a gain without one is "auto"."""
    if isinstance(value, dict):
        return {key: _for_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return ["auto" if item is None else _for_toml(item) for item in value]
    return value
