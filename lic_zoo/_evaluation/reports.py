from lic_zoo._reports.report import Report as Report  # FORWARD
from lic_zoo._reports.report import report as report  # FORWARD
