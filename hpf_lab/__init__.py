from .experiments.scripts import *
from .nominal import Setup
from .station import load_station
