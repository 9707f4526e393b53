from etc_cute.integrations.pytorch.moe_layer import MoELayer
from etc_cute.models.decoder.stepper import TokenSpan
from etc_cute.models.parallel import AllGatherGemm, GemmReduceScatter
from etc_cute.serving.decoder import Decoder

__all__ = ["AllGatherGemm", "Decoder", "GemmReduceScatter", "MoELayer", "TokenSpan"]
