from .indifference import kn as kn
from .problems import DrawAndCost as DrawAndCost
from .selection import Selection as Selection
