from .kitagawa import Kitagawa as Kitagawa
from .local_level import LocalLevel as LocalLevel
from .stable_sv import StableSV as StableSV
from .stochastic_volatility import StochasticVolatility as StochasticVolatility
