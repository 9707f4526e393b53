from etc_cute.schedulers import Dynamic, Hybrid, Static, Unfused

SCHEDULERS = {
    "static": Static(),
    "static-cost": Static("cost", sms=4),
    "dynamic": Dynamic(early_push=True),
    "dynamic-late": Dynamic(early_push=False),
    "hybrid": Hybrid(),
    "unfused": Unfused(),
}
