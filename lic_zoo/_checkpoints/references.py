# FORWARD
from lic_zoo._checkpoints.records import (  # noqa: F401
    BEST,
    LAST,
    is_checkpoint,
    is_named,
    locate,
    locate_record,
)
