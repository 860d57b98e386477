description: ELIC with DCAE's dictionary, as in Table 6 of the DCAE paper.
extends: elic-official
entropy_model:
  contexts:
    dictionary: dictionary
