import numpy as np
from matplotlib import cbook
from PIL import Image

import lic_zoo
from lic_zoo import testing


def test_contract():
    assert testing.check("refiner:descent", {"refiners.descent.steps": 2}) is None


def test_it_saves_two_percent_with_lite():
    whole = np.asarray(Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    image = whole[128:256, 160:352]

    def curve(refiners):
        model = lic_zoo.build_model("lite", pretrained=True, refiners=refiners)
        for quality in (20, 45, 70):
            data = lic_zoo.encode(image, model=model, quality=quality)
            error = np.mean((np.asarray(lic_zoo.decode(data), float) - image) ** 2)
            yield len(data), -10 * np.log10(error)

    assert lic_zoo.bd_rate(curve([]), curve(["descent"])).percent < -2
