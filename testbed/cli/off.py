"""`testbed off`: leave nothing on the air, not even the carrier."""

from testbed.cli.common import DEFAULT_STATE, ConfigArgument, StateOption


def off(config: ConfigArgument, state: StateOption = DEFAULT_STATE) -> None:
    """Mute every board and power its LOs down. That loses phase, so calibrate again afterwards."""
    from testbed.config import load_config

    array = load_config(config)

    from testbed.service.bench import switch_off

    remark = switch_off(array, state)
    print("Every board is muted, with its LOs down. Calibrate again before transmitting.")
    if remark:
        print(f"Note: {remark}.")
