"""Another user of the BPF hooks.

xdp|tcx INTERFACE  Holds a program that passes every packet, first in line, until it is ended.
detach LINK_ID     Detaches a BPF link.
"""

import ctypes
import os
import platform
import signal
import socket
import struct
import sys

SYS_BPF = {"x86_64": 321, "aarch64": 280, "riscv64": 280}[platform.machine()]
PROG_LOAD, LINK_CREATE, LINK_GET_FD_BY_ID, LINK_DETACH = 5, 28, 30, 34
# The program type, the attach type, the attach flags and the verdict.
HOOKS = {
    "xdp": (6, 37, 0, 2),  # XDP, XDP, none, XDP_PASS
    "tcx": (3, 47, 8, 0),  # SCHED_CLS, TCX_EGRESS, BPF_F_BEFORE, TCX_PASS
}
libc = ctypes.CDLL(None, use_errno=True)


def bpf(command, layout, *fields):
    attributes = ctypes.create_string_buffer(struct.pack(layout, *fields), 128)
    result = libc.syscall(SYS_BPF, command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


verb, target = sys.argv[1:]
if verb == "detach":
    bpf(LINK_DETACH, "I", bpf(LINK_GET_FD_BY_ID, "I", int(target)))
else:
    program_type, attach_type, flags, verdict = HOOKS[verb]
    # r0 = verdict; exit
    code = ctypes.create_string_buffer(struct.pack("BBhiBBhi", 0xB7, 0, 0, verdict, 0x95, 0, 0, 0))
    licence = ctypes.create_string_buffer(b"MIT")
    addresses = map(ctypes.addressof, (code, licence))
    program = bpf(PROG_LOAD, "IIQQ", program_type, 2, *addresses)
    bpf(LINK_CREATE, "IIII", program, socket.if_nametoindex(target), attach_type, flags)
    print("attached", flush=True)
    signal.pause()
