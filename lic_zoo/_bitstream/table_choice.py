from lic_zoo._bitstream.table import *  # noqa: F403  # FORWARD
