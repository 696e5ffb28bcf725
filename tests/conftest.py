import pytest
import QuantLib as ql
from hypothesis import HealthCheck, settings
from markets import TODAY

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _today():
    ql.Settings.instance().evaluationDate = TODAY
    ql.Settings.instance().includeReferenceDateEvents = False
