"""Run the named benchmarks, or all, each in a fresh process."""

import subprocess
import sys

NAMES = [
    "simulate",
    "engine",
    "speed",
    "cliffs",
    "greeks",
    "accuracy",
    "work_precision",
    "weak_error",
    "solvers",
    "stiff",
    "levy_area",
    "pricing",
    "payoffs",
    "derivatives",
    "barrier_greeks",
    "events",
    "early_exercise",
    "error_bars",
    "rough_fields",
    "tolerance",
    "models",
    "calibration",
    "likelihood",
    "families",
    "commands",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark {', '.join(unknown)}: choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
