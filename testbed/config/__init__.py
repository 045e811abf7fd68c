"""The configuration: its sections, and the reader of its TOML file."""

from testbed.config.boards import Board
from testbed.config.models import Config, Node
from testbed.config.reader import builtin_config, load_config, parse_config
from testbed.config.simulator import Fault, Simulator

__all__ = [
    "Board",
    "Config",
    "Fault",
    "Node",
    "Simulator",
    "builtin_config",
    "load_config",
    "parse_config",
]
