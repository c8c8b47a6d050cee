from .base import Example as Example
from .factories import supply_chain as supply_chain
from .fire_stations import fire_service as fire_service
from .polynomials import synthetic as synthetic
from .stationary_center import contact_center as contact_center
from .twin_center import contact_center_twin as contact_center_twin
from .urgent_care import treatment_center as treatment_center
from .wafer_line import reentrant_line as reentrant_line
