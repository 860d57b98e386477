from lic_zoo._reports.evaluate import evaluate as evaluate  # FORWARD
