"""Python programs in the shapes that services have. Usage: shapes.py SHAPE

Like ../shapes.c, each prints one figure and what it is.
"""
import gc
import http.client
import json
import os
import socket
import subprocess
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

Record = dict[str, object]
Respond = Callable[[str, list[tuple[str, str]]], object]


def mebibytes(field: str, process: int | str = "self") -> float:
    lines = Path(f"/proc/{process}/smaps_rollup").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:")) / 1024


def records(count: int) -> list[Record]:
    return [{"id": i, "title": f"product {i} " * (1 + i % 9), "sizes": [i, i + 1]} for i in range(count)]


def load_catalogue() -> list[Record]:
    """What a server loads before it forks. Some records are then withdrawn, which leaves holes in the heap."""
    catalogue = [record for i, record in enumerate(records(300_000)) if i % 10_000 >= 1000]
    # Otherwise the collector writes to every object, and nothing stays shared on any allocator.
    gc.freeze()
    return catalogue


def zlib_streams() -> str:
    streams = [zlib.compressobj() for _ in range(2000)]
    for stream in streams:
        stream.compress(b"a short greeting")
        stream.flush(zlib.Z_SYNC_FLUSH)
    return f"{mebibytes('Rss'):.2f} MiB resident"


def forked_python() -> str:
    held = [load_catalogue()]
    if os.fork():
        os._exit(os.wait()[1] != 0)
    held.append(records(30_000))
    return f"{mebibytes('Private_Dirty'):.2f} MiB private"


def application() -> Callable[[object, Respond], list[bytes]]:
    """The web application that Gunicorn loads once, before it forks."""
    catalogue = load_catalogue()

    def answer(_request: object, respond: Respond) -> list[bytes]:
        respond("200 OK", [("Worker", str(os.getpid()))])
        return [json.dumps({"of": len(catalogue), "page": records(2000)}).encode()]

    return answer


def gunicorn() -> str:
    # The server inherits its socket, so the requests can reach no other.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        options = ["--preload", "--workers=2", "--log-level=error", f"--bind=fd://{descriptor}"]
        server = subprocess.Popen(
            [sys.executable, "-B", "-m", "gunicorn", *options, "shapes:application()"],
            cwd=Path(__file__).parent,
            pass_fds=[descriptor],
        )
    try:
        workers = set()
        for _ in range(100):
            client = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
            client.request("GET", "/")
            response = client.getresponse()
            response.read()
            workers.add(response.headers["Worker"])
        return f"{max(mebibytes('Private_Dirty', worker) for worker in workers):.2f} MiB private"
    finally:
        server.terminate()
        server.wait()


if __name__ == "__main__":
    shapes = {"zlib-streams": zlib_streams, "forked-python": forked_python, "gunicorn": gunicorn}
    if len(sys.argv) != 2 or sys.argv[1] not in shapes:
        sys.exit(f"usage: shapes.py {' | '.join(shapes)}")
    print(shapes[sys.argv[1]]())
