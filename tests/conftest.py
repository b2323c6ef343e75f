import pytest
from hypothesis import settings
from sklearn import config_context

pytest.register_assert_rewrite("tests.common.cases")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield
