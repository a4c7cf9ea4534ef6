"""A Dask node on loopback: a scheduler, or a worker if given an address. It prints its own address."""

import asyncio
import subprocess
import sys

LOOPBACK = "127.0.0.1"


def start_dask_node(stack, parent_directory, name, *arguments):
    """Start a node in the new directory `parent_directory / name`. The ExitStack `stack` kills it."""
    (parent_directory / name).mkdir()
    command = [sys.executable, __file__, *arguments]
    node = subprocess.Popen(command, cwd=parent_directory / name, stdout=subprocess.PIPE, text=True)
    stack.enter_context(node)
    stack.callback(node.kill)
    return node


def reject_other_addresses(event, arguments):
    """Raise OSError if the audit `event` binds or connects a socket to a host other than loopback."""
    if event in ("socket.bind", "socket.connect") and arguments[1][0] != LOOPBACK:
        raise OSError(f"{arguments[1]} is not on loopback")


async def serve_node():
    """Run a worker of the scheduler at `sys.argv[1]`, or a scheduler if there is no argument."""
    from distributed import Scheduler, Worker

    options = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    async with Worker(sys.argv[1], nthreads=1, **options) if sys.argv[1:] else Scheduler(**options) as node:
        print(node.address, flush=True)
        await node.finished()


if __name__ == "__main__":
    sys.addaudithook(reject_other_addresses)
    asyncio.run(serve_node())
