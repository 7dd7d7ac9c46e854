import os
import platform
import sys
from importlib import import_module

NAMES = (
    "letkf",
    "million",
    "atmosphere",
    "restarts",
    "scaling",
    "learning",
    "hindcasts",
    "overhead",
    "regridding",
    "lorenz",
    "window",
    "fields",
    "real",
    "predictors",
    "analyses",
    "extensions",
    "cross_validation",
    "short_records",
    "intervals",
    "perfect_models",
    "wrong_inputs",
    "shallow_water",
    "kills",
    "step_kills",
    "tables",
    "breakages",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in sys.argv[1:] or NAMES:
    module = import_module(f"benchmarks.{name}")
    print(f"\n## {name}: {module.__doc__.splitlines()[0]}", flush=True)
    module.main()
