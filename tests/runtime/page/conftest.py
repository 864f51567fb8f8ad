import pytest

from support.listening import site_in


@pytest.fixture
def site(libmodbus_server, tmp_path):
    with site_in(libmodbus_server, tmp_path) as site:
        yield site
