from marglik import methods
from marglik.methods.registry import evidence, fit
from marglik.model.curve import Curve
from marglik.model.data import Data
from marglik.model.model import Model
from marglik.model.priors import *
