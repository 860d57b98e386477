"""The built-in components by kind and name, with import paths inside this package."""

BUILTINS = {
    "transform": {
        "lapped": "_transforms.lapped:LappedTransform",
        "residual": "_transforms.residual:ResidualTransform",
        "token_mixing": "_transforms.token_mixing:TokenMixingTransform",
        "window_attention": "_transforms.window_attention:WindowAttentionTransform",
    },
    "hyperprior": {
        "convolutional": "_entropy.hyperpriors:ConvolutionalHyperprior",
        "magnitude": "_entropy.magnitude:MagnitudeHyperprior",
        "window_attention": "_entropy.hyperpriors:WindowAttentionHyperprior",
    },
    "context": {
        "channel": "_contexts.convolutional:ChannelContext",
        "checkerboard": "_contexts.convolutional:CheckerboardContext",
        "dictionary": "_contexts.dictionary:DictionaryContext",
        "hyper_guided": "_contexts.linear:HyperGuidedContext",
        "linear_inter": "_contexts.linear:LinearInterContext",
        "linear_intra": "_contexts.linear:LinearIntraContext",
        "quadratic_inter": "_contexts.quadratic:QuadraticInterContext",
        "quadratic_intra": "_contexts.quadratic:QuadraticIntraContext",
        "recurrent": "_contexts.recurrent:RecurrentContext",
        "stacked_checkerboard": "_contexts.convolutional:StackedCheckerboardContext",
        "window_attention": "_contexts.window_attention:WindowAttentionContext",
    },
    "wrapper": {
        "reweighting": "_contexts.reweighting:Reweighting",
    },
    "parameters": {
        "convolutional": "_entropy.parameters:ConvolutionalParameters",
        "linear": "_entropy.parameters:LinearParameters",
        "pointwise": "_entropy.parameters:PointwiseParameters",
    },
    "residual": {
        "convolutional": "_entropy.residual:ConvolutionalResidual",
    },
    "skip": {
        "guided": "_entropy.skip:GuidedSkip",
        "threshold": "_entropy.skip:ThresholdSkip",
    },
    "refiner": {
        "center_bin": "_refiners.tables:CenterBin",
        "mixture": "_refiners.mixture:GaussianMixture",
        "sga": "_refiners.sga:GumbelAnnealing",
        "zero_mean": "_refiners.tables:ZeroMeanGaussian",
    },
}
