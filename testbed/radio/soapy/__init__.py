"""USRPs and other radios, through SoapySDR's Python binding."""

from testbed.radio.soapy.radio import SoapyRadio

__all__ = ["SoapyRadio"]
