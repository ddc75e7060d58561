"""Joins two tun or tap devices, wire0 and peer0, as a VPN's program joins one to the network.

Packets keep their virtio header, so a sender's joined datagrams and unfinished checksums arrive
as they are. That is how wireguard-go writes them.
"""

import fcntl
import os
import select
import struct
import sys

TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
KINDS, NO_PI, VNET_HDR = {"tun": 0x1, "tap": 0x2}, 0x1000, 0x4000
CHECKSUM, TSO4, TSO6, USO4, USO6 = 0x01, 0x02, 0x04, 0x20, 0x40


def device(name):
    end = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(end, TUNSETIFF, struct.pack("16sH22x", name, KINDS[sys.argv[1]] | NO_PI | VNET_HDR))
    fcntl.ioctl(end, TUNSETOFFLOAD, CHECKSUM | TSO4 | TSO6 | USO4 | USO6)
    return end


ends = [device(b"wire0"), device(b"peer0")]
open("tunnel.ready", "w").close()
while True:
    for ready in select.select(ends, [], [])[0]:
        try:
            os.write(ends[1 - ends.index(ready)], os.read(ready, 1 << 17))
        except OSError:
            pass  # The other end is not up yet.
