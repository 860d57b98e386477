description: TCM's transform with DCAE's entropy model, as in Table 6 of the DCAE paper.
extends: tcm-64
entropy_model: dcae
