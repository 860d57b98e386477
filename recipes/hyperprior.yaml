description: A baseline with a mean and scale hyperprior, and no context. MLICv2 trains it first.
transform: token_mixing
entropy_model: hyperprior
