from contextlib import ExitStack

import pytest

from tests.radio.soapy.bench import SoapyBench


@pytest.fixture
def build():
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(SoapyBench(*arguments, **options))


@pytest.fixture
def bench(build):
    return build()
