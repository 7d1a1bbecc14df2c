"""Every benchmark in turn, each in a fresh process. Run nothing else meanwhile."""

import subprocess
import sys

ALL = ("factor", "volatility", "startup", "forecast", "sur", "particles", "register", "grouped", "wage")

if __name__ == "__main__":
    failed = [name for name in ALL if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
