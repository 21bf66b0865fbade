"""Local Ray, watched by strace in a bare network namespace: it has a LAN address, and no route out."""

import ipaddress
import os
import re
import subprocess
import sys

import pytest

from tests.conftest import MODULE_PATH

pytestmark = pytest.mark.cluster

LAN = "10.88.0.1"
SET_UP = f"""
ip link set lo up && ip link add lan type bridge && ip addr add {LAN}/24 dev lan && ip link set lan up &&
exec "$@"
"""
DNS_PORT = 53

DATA_AND_TUNE = """
import sys
import ray, ray.data, ray.tune  # Before gadray, as a user's script may do.
from gadray.launch.local import local_ray

with local_ray(cpus=2):
    assert ray.data.from_items([{"n": 1}]).map(lambda row: {"n": row["n"] + 1}).take_all() == [{"n": 2}]
    config = ray.tune.RunConfig(storage_path=sys.argv[1], verbose=0)
    assert ray.tune.Tuner(lambda _: {"n": 3}, run_config=config).fit()[0].metrics["n"] == 3
"""

PLAIN_SOCKETS = f"""
import socket
listener = socket.create_server(("0.0.0.0", 4000))
socket.create_connection(("{LAN}", 4000))
"""


def observe(script, folder):
    """Every (call, address, port) of the script and of all that it starts."""
    trace = folder / "trace"
    strace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=bind,connect,sendto,sendmsg,sendmmsg",
        "-s0",
    ]
    subprocess.run(
        [
            "unshare",
            "--net",
            "sh",
            "-c",
            SET_UP,
            "sh",
            *strace,
            "-o",
            trace,
            sys.executable,
            "-c",
            script,
            folder,
        ],
        env={"PATH": os.environ["PATH"], "PYTHONPATH": MODULE_PATH, "HOME": str(folder)},
        check=True,
        timeout=300,
    )
    pattern = r'(\w+)\(.*sa_family=AF_INET6?, sin6?_port=htons\((\d+)\)[^"]*"([^"]+)"'
    return {(call, address, int(port)) for call, port, address in re.findall(pattern, trace.read_text())}


def beyond_loopback(calls):
    return {
        (call, address, port)
        for call, address, port in calls
        if port == DNS_PORT or not ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback
    }


def test_the_observer_sees_a_listener_on_every_interface_and_a_connection_to_the_lan(tmp_path):
    assert beyond_loopback(observe(PLAIN_SOCKETS, tmp_path)) == {
        ("bind", "0.0.0.0", 4000),
        ("connect", LAN, 4000),
    }


def test_local_ray_listens_on_and_connects_to_loopback_only(tmp_path):
    calls = observe(DATA_AND_TUNE, tmp_path)
    assert {call for call, _, _ in calls} >= {"bind", "connect"}
    assert beyond_loopback(calls) == set()
