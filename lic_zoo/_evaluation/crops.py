from lic_zoo._reports.image_figures import Crops as Crops  # FORWARD
from lic_zoo._reports.image_figures import compare as compare  # FORWARD
