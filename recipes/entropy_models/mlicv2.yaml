extends: mlic++
contexts:
  local: {position: rope}
  inter: {expansion: 2}
  channel: {hidden: [128, 96]}
  guided: hyper_guided
wrapper: reweighting
skip: guided
