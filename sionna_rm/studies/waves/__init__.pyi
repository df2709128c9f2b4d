from . import study as study
