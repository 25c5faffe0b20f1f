from tests.external.gateway.conftest import cosim as cosim
