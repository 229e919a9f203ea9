"""Run one generated target in this process, and print all that is known of the call."""

import argparse
import math

from benchmarks.generated.calls import judged_call


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    parser.add_argument("call", help="SEED/PRECISION/KEY, as the tables name it: 12/float32/0")
    match parser.parse_args(arguments).call.split("/"):
        case [seed, "float32" | "float64" as precision, key] if (seed + key).isdigit():
            for entries in judged_call(int(seed), precision, int(key), math.inf, {}):
                for name, value in entries.items():
                    print(f"{name}: {value}", flush=True)
        case _:
            parser.error("call must be SEED/PRECISION/KEY, such as 12/float32/0")


if __name__ == "__main__":
    main()
