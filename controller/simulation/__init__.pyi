from .city import scattered_sites as scattered_sites
from .scenario import Scenario as Scenario
from .scenario import hexagonal_market as hexagonal_market
from .trial import FLAT_SETTINGS as FLAT_SETTINGS
from .trial import Findings as Findings
from .trial import run_trial as run_trial
