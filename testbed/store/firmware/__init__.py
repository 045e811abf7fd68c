"""A calibration as fixed-point files for firmware. `firmware_luts/README.md` describes them."""

from testbed.calibration.shortfall import chain_by_chain
from testbed.store.firmware.bundle import Export, export
from testbed.store.firmware.datapath import run_datapath
from testbed.store.firmware.image import Image, Layout, quantise
from testbed.store.firmware.reader import read_export

__all__ = [
    "Export",
    "Image",
    "Layout",
    "chain_by_chain",
    "export",
    "quantise",
    "read_export",
    "run_datapath",
]
