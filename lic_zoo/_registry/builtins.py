"""The built-in components by kind and name, with their import paths in `lic_zoo.components`."""

BUILTINS = {
    "transform": {
        "gdn": "transforms:GDNTransform",
        "lapped": "transforms:LappedTransform",
        "residual": "transforms:ResidualTransform",
        "token_mixing": "transforms:TokenMixingTransform",
        "window_attention": "transforms:WindowAttentionTransform",
    },
    "hyperprior": {
        "convolutional": "hyperpriors:ConvolutionalHyperprior",
        "magnitude": "hyperpriors:MagnitudeHyperprior",
        "strided": "hyperpriors:StridedHyperprior",
        "window_attention": "hyperpriors:WindowAttentionHyperprior",
    },
    "prior": {
        "factorized": "priors:FactorizedPrior",
    },
    "order": {
        "checkerboard": "orders:CheckerboardOrder",
        "four_step": "orders:FourStepOrder",
        "quadtree": "orders:QuadtreeOrder",
        "single": "orders:SingleOrder",
        "wavefront": "orders:WavefrontOrder",
    },
    "embedding": {
        "magnitude": "embeddings:MagnitudeEmbedding",
    },
    "context": {
        "channel": "contexts:ChannelContext",
        "checkerboard": "contexts:CheckerboardContext",
        "dictionary": "contexts:DictionaryContext",
        "hyper_guided": "contexts:HyperGuidedContext",
        "linear_inter": "contexts:LinearInterContext",
        "linear_intra": "contexts:LinearIntraContext",
        "masked": "contexts:MaskedContext",
        "quadratic_inter": "contexts:QuadraticInterContext",
        "quadratic_intra": "contexts:QuadraticIntraContext",
        "recurrent": "contexts:RecurrentContext",
        "spatial_prior": "contexts:SpatialPriorContext",
        "stacked_checkerboard": "contexts:StackedCheckerboardContext",
        "window_attention": "contexts:WindowAttentionContext",
    },
    "wrapper": {
        "reweighting": "wrappers:Reweighting",
    },
    "parameters": {
        "convolutional": "parameters:ConvolutionalParameters",
        "linear": "parameters:LinearParameters",
        "pointwise": "parameters:PointwiseParameters",
        "scale": "parameters:ScaleParameters",
    },
    "distribution": {
        "gaussian": "distributions:Gaussian",
        "generalized_gaussian": "distributions:GeneralizedGaussian",
        "logistic": "distributions:Logistic",
    },
    "quantizer": {
        "rounding": "quantizers:RoundingQuantizer",
        "trellis": "quantizers:TrellisQuantizer",
    },
    "residual": {
        "convolutional": "residuals:ConvolutionalResidual",
    },
    "skip": {
        "guided": "skips:GuidedSkip",
        "threshold": "skips:ThresholdSkip",
    },
    "metric": {
        "ms-ssim": "metrics:MultiScaleSSIM",
        "ms-ssim-db": "metrics:MultiScaleSSIMInDecibels",
        "mse": "metrics:MeanSquaredError",
        "psnr": "metrics:PSNR",
        "psnr-y": "metrics:LumaPSNR",
        "psnr-yuv": "metrics:LumaChromaPSNR",
        "ssimulacra2": "metrics:SSIMULACRA2",
        "weighted": "metrics:WeightedSum",
    },
    "loss": {
        "adversarial": "losses:Adversarial",
    },
    "refiner": {
        "center_bin": "refiners:CenterBin",
        "enhancement": "refiners:EnhancementLayer",
        "mixture": "refiners:GaussianMixture",
        "sga": "refiners:GumbelAnnealing",
        "zero_mean": "refiners:ZeroMeanGaussian",
    },
    "importer": {
        "compressai": "importers:CompressAIImporter",
        "dcae": "importers:DCAEImporter",
        "mlic++": "importers:MLICPlusPlusImporter",
    },
}
