from . import profiles as profiles
from . import study as study
from . import targets as targets
