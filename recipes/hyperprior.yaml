description: A baseline with a mean-scale hyperprior and no context model. It is the first stage of training MLICv2.
transform: token_mixing
entropy_model: hyperprior
