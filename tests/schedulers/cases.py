from etc_cute.schedulers import Balanced, Dynamic, Hybrid, Static, Unfused

SCHEDULERS = {
    "balanced": Balanced(),
    "static": Static(),
    "static-cost": Static("cost", sms=4),
    "dynamic": Dynamic(early_push=True),
    "dynamic-late": Dynamic(early_push=False),
    "hybrid": Hybrid(),
    "unfused": Unfused(),
}
