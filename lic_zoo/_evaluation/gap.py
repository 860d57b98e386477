from lic_zoo._evaluation.measuring import amortization_gap as amortization_gap  # FORWARD
