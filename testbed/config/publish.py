"""`[publish]`, the daemon's stream of received samples."""

from typing import Self

from pydantic import Field, model_validator

from testbed.config.addresses import address_host, is_loopback
from testbed.config.fields import Section


class Publish(Section):
    """The ZMQ socket at which the daemon publishes what the array receives."""

    address: str = "tcp://127.0.0.1:5601"
    allow_remote: bool = False
    tags: bool = True
    boresight: bool = True
    block: int = Field(65536, ge=4096, le=2**20)

    @model_validator(mode="after")
    def _local(self) -> Self:
        if not is_loopback(address_host(self.address.strip())) and not self.allow_remote:
            raise ValueError(
                "GNU Radio's ZMQ blocks cannot authenticate, so whoever reaches this address could "
                "listen through the array; use loopback and a tunnel, or set allow_remote = true"
            )
        return self
