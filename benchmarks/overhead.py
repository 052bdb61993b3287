"""What the runtime costs beside its peers, all in one run, on Linux. It takes about 15 minutes.

    uv run --group peers --all-extras benchmarks/overhead.py [calls|formats|loop|scale|length|memory|imports ...]

It prints Markdown tables, and `calls` redraws docs/overhead.svg.
"""

import itertools
import json
import resource
import statistics
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
NAMES = {
    "bare_socket": "bare socket",
    "trm_runtime": "trm-runtime",
    "plain_sdk": "plain openai SDK",
    "openai_agents": "openai-agents",
    "langgraph": "langgraph",
    "pydantic_ai": "pydantic-ai",
}
LOOPS = {
    "loop_by_hand": "the same 14 calls by hand",
    "trm_loop": "trm-runtime",
    "trm_loop_with_otel": "with the OpenTelemetry SDK",
    "trm_loop_with_store": "with a SQLiteStore",
}
BURST, PACED = "burst, 10 at once", "20 ms a token, 100 at once"


def run(name, url, *, tokens=200, pause=0, callers=1, each=1):
    command = [sys.executable, HERE / "contenders.py", name, url, *map(str, (tokens, pause, callers, each))]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def cpu(names, url, rounds=3, **load):
    """Each contender's median, taking turns so that a slow minute hits them all."""
    runs = [{name: run(name, url, **load)["cpu"] for name in names} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in runs) for name in names}


def table(title, header, rows):
    print(
        f"\n{title}\n",
        *(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]),
        sep="\n",
        flush=True,
    )


def compare(title, names, baseline, loads):
    rows = [
        [label, *(f"{ms[name]:.1f} ({ms[name] / ms[baseline]:.2f})" for ms in loads)] for name, label in names.items()
    ]
    table(title, ["", BURST, PACED], rows)


def calls(url):
    loads = cpu(NAMES, url, callers=10, each=10), cpu(NAMES, url, rounds=1, pause=20, callers=100, each=2)
    compare("ms of CPU per 200-token call (share of the plain SDK's)", NAMES, "plain_sdk", loads)
    draw(loads)


def formats(url):
    pairs = {
        "Responses": ("trm_responses", "responses_sdk"),
        "Anthropic's Messages": ("trm_anthropic", "anthropic_sdk"),
        "chat completions, with a store": ("trm_with_store", "plain_sdk"),
    }
    ms = cpu([name for pair in pairs.values() for name in pair], url, callers=10, each=20)
    rows = [
        [label, f"{ms[ours]:.1f} ({ms[ours] / ms[sdk]:.2f})", f"{ms[sdk]:.1f}"] for label, (ours, sdk) in pairs.items()
    ]
    table(f"ms of CPU per 200-token call, {BURST}", ["", "trm-runtime", "that provider's SDK"], rows)


def loop(url):
    loads = cpu(LOOPS, url, callers=10, each=2), cpu(LOOPS, url, rounds=1, pause=20, callers=100)
    compare("ms of CPU per five-step request (share of the hand-written loop's)", LOOPS, "loop_by_hand", loads)


def scale(url):
    rows = []
    for name, label in NAMES.items():
        runs = [run(name, url, pause=20, callers=callers) for callers in (100, 1000)]
        rows.append([label, *(" / ".join(f"{each[key]:,.0f}" for each in runs) for key in ("cpu", "lag", "mb"))])
    table("100 / 1,000 paced streams at once", ["", "CPU per call, ms", "loop lag (p99), ms", "peak memory, MB"], rows)


def length(url):
    costs = {
        tokens: cpu(["trm_runtime"], url, tokens=tokens, each=300_000 // tokens) for tokens in (1000, 10_000, 100_000)
    }
    ms = [cost["trm_runtime"] for cost in costs.values()]
    growth = ["", *(f"{longer / shorter:.1f}" for shorter, longer in itertools.pairwise(ms))]
    rows = [[f"{tokens:,}", f"{each:.1f}", times] for tokens, each, times in zip(costs, ms, growth, strict=True)]
    table("One burst reply", ["tokens", "CPU, ms", "times the row above"], rows)


def memory(url):
    found = run("trm_runtime", url, tokens=50, callers=10, each=2000)
    print(f"\nPeak memory: {found['early_mb']:.1f} MB after 2,000 requests, {found['mb']:.1f} MB after 20,000")


def imports(url):
    def seconds(*args):
        started = time.perf_counter()
        subprocess.run([sys.executable, *args], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    modules = "trm_runtime", "openai", "agents", "langgraph.graph", "pydantic_ai"
    commands = {f"import {name}": ("-c", f"import {name}") for name in modules}
    commands |= {"trm --help": ("-m", "trm_runtime.cli", "--help"), "": ("-c", "pass")}
    best = {label: min(seconds(*args) for _ in range(5)) for label, args in commands.items()}
    start_up = best.pop("")
    rows = [[f"`{label}`", f"{(each - start_up) * 1000:,.0f}"] for label, each in best.items()]
    table("Beyond Python's own start", ["", "ms"], rows)


def draw(loads):
    import matplotlib.pyplot as plt

    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "overhead"}
    figure, panels = plt.subplots(1, 2, figsize=(9, 2.8), sharey=True, layout="constrained")
    colours = ["#1f6feb" if name == "trm_runtime" else "#9aa4b2" for name in NAMES]
    for panel, title, ms in zip(panels, (BURST, PACED), loads, strict=True):
        panel.bar_label(panel.barh(list(NAMES.values()), list(ms.values()), color=colours), fmt="%.1f", padding=3)
        panel.set(title=title, xlabel="ms of CPU per 200-token call")
        panel.margins(x=0.12)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.savefig(HERE.parent / "docs" / "overhead.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calls, formats, loop, scale, length, memory, imports)}
    if not parts.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print(
        *(f"{name} {version(name)}" for name in ("openai", "openai-agents", "langgraph", "pydantic-ai-slim")), sep=", "
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, HERE / "token_server.py"], **pipes) as server:
        url = server.stdout.readline().strip()
        for name in sys.argv[1:] or parts:
            parts[name](url)
