description: A pretrained ResNet-18 as the analysis transform, with MLIC++'s entropy model.
extends: mlic++
transform: {type: timm, backbone: timm/resnet18.a1_in1k, pretrained: true}
